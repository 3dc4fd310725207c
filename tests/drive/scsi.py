"""The SCSI face of the drive (SPC-4, SBC-3, SAT-3), as an HBA or a USB bridge gives it."""

import struct
import time
from typing import Any, NamedTuple

from tests.drive import ata
from tests.drive.mechanism import LOGICAL, Drive, UnreadableError

_NAMES = {
    0x00: "TEST UNIT READY", 0x03: "REQUEST SENSE", 0x12: "INQUIRY", 0x1A: "MODE SENSE",
    0x5A: "MODE SENSE", 0x1B: "START STOP", 0x25: "CAPACITY(10)", 0x9E: "CAPACITY(16)",
    0x28: "READ", 0x88: "READ", 0x2A: "WRITE", 0x8A: "WRITE", 0x2F: "VERIFY", 0x8F: "VERIFY",
    0x35: "SYNC", 0x91: "SYNC", 0x85: "ATA", 0xA1: "ATA",
}  # fmt: skip
Entry = dict[str, Any]


class Answer(NamedTuple):
    data: bytes = b""
    sense: bytes = b""  # any means CHECK CONDITION


def _sense(key: int, code: int, qualifier: int, lba: int | None = None) -> bytes:
    """Fixed format, since QEMU drops descriptors. It has no room for an address past 32 bits."""
    first, information = (0x70, 0) if lba is None or lba >> 32 else (0xF0, lba)
    return struct.pack(">BxBIB4xBB4x", first, key, information, 10, code, qualifier)


_BAD_OPCODE, _BAD_ADDRESS, _BAD_FIELD = (Answer(sense=_sense(5, c, 0)) for c in (0x20, 0x21, 0x24))


class Unit:
    """Carries out commands. Each goes into `log`."""

    def __init__(self, drive: Drive) -> None:
        self.drive = drive
        self.log: list[Entry] = []

    @property
    def failed(self) -> list[Entry]:
        """The commands that met an unreadable sector."""
        return [entry for entry in self.log if "failed_lba" in entry]

    def execute(self, cdb: bytes, data: bytes) -> Answer:
        entry: Entry = {"at_s": time.monotonic(), "op": _NAMES.get(cdb[0], f"{cdb[0]:02X}h")}
        self.drive.notes = entry["notes"] = []
        try:
            answer = self._dispatch(entry, cdb, data)
        except UnreadableError as error:
            entry["failed_lba"] = error.lba
            given = error.data if entry["op"] == "READ" else b""
            traits = self.drive.traits
            lba = error.lba if traits.tells_address else None
            answer = Answer(given, _sense(*traits.read_error, lba))
        entry |= {"took_s": round(time.monotonic() - entry["at_s"], 3), "sense": answer.sense.hex()}
        self.log.append(entry)
        return answer

    def _dispatch(self, entry: Entry, cdb: bytes, data: bytes) -> Answer:
        drive = self.drive
        match entry["op"]:
            case "READ" | "WRITE" | "VERIFY":
                return self._transfer(entry, cdb, data)
            case "ATA":
                return self._pass_through(entry, cdb)
            case "INQUIRY":
                return self._inquiry(cdb[2] if cdb[1] & 1 else None)
            case "MODE SENSE":
                return self._mode_sense(cdb)
            case "CAPACITY(10)":
                return Answer(struct.pack(">II", min(drive.blocks - 1, 2**32 - 1), LOGICAL))
            case "CAPACITY(16)" if cdb[1] & 0x1F == 0x10:
                exponent = 3 * drive.traits.tells_physical
                return Answer(struct.pack(">QIxB18x", drive.blocks - 1, LOGICAL, exponent))
            case "REQUEST SENSE":
                return Answer(_sense(0, 0, 0))
            case "START STOP":
                entry["start"] = bool(cdb[4] & 1)
                (drive.wake if entry["start"] else drive.stop)()
            case "SYNC":
                drive.flush()
            case "TEST UNIT READY":
                pass
            case _:
                return _BAD_OPCODE
        return Answer()

    def _transfer(self, entry: Entry, cdb: bytes, data: bytes) -> Answer:
        lba, count = struct.unpack_from(">QI" if cdb[0] & 0x80 else ">IxH", cdb, 2)
        drive, fua = self.drive, bool(cdb[1] & 0x08)
        entry |= {"lba": lba, "count": count, "fua": fua}
        if lba + count > drive.blocks:
            return _BAD_ADDRESS
        if entry["op"] == "READ":
            return Answer(drive.read(lba, count, from_medium=fua))
        if entry["op"] == "WRITE":
            drive.write(lba, data, to_medium=fua)
        elif cdb[1] & 0x06:  # BYTCHK
            return _BAD_FIELD
        elif not drive.traits.fake_verify:
            drive.read(lba, count, from_medium=True)
        return Answer()

    def _inquiry(self, page: int | None) -> Answer:
        drive = self.drive
        names = f"{drive.traits.vendor:8}{drive.traits.model:16.16}LAB1".encode()
        if page is None:
            return Answer(bytes([0, 0, 6, 2, 91, 0, 0, 2]) + names + bytes(60))
        pages = {
            0x80: drive.serial.encode(),
            0x83: bytes([1, 3, 0, 8]) + ata.wwn(drive),
            0x89: bytes(4) + names + b"\x34" + bytes(19) + b"\xec\0\0\0" + ata.identify(drive),
            0xB0: bytes(60),
            0xB1: struct.pack(">H58x", 7200),
        }
        if (body := {0: bytes([0, *pages]), **pages}.get(page)) is None:
            return _BAD_FIELD
        return Answer(struct.pack(">xBH", page, len(body)) + body)

    def _mode_sense(self, cdb: bytes) -> Answer:
        if cdb[2] & 0x3F not in (0x08, 0x3F):
            return _BAD_FIELD
        caching = bytes([0x08, 18, 4 * self.drive.traits.write_cache]) + bytes(17)
        fua = 0x10 * self.drive.traits.has_fua
        header = bytes([23, 0, fua, 0] if cdb[0] == 0x1A else [0, 26, 0, fua, 0, 0, 0, 0])
        return Answer(header + caching)

    def _pass_through(self, entry: Entry, cdb: bytes) -> Answer:
        if cdb[0] == 0xA1:  # spread the 12 bytes out as the 16
            cdb = cdb[:3] + bytes(b for byte in cdb[3:8] for b in (0, byte)) + cdb[8:10]
        extend = cdb[1] & 1
        high = cdb[3:13:2] if extend else bytes(5)
        lba = int.from_bytes(cdb[8:13:2] + high[2:], "little")
        entry |= {"ata": f"{cdb[14]:02X}/{cdb[4]:02X}", "lba": lba, "count": high[1] << 8 | cdb[6]}
        error, why = 0, (0x01, 0x00, 0x1D)  # ATA PASS THROUGH INFORMATION AVAILABLE
        try:
            out = ata.execute(self.drive, cdb[14], cdb[4], entry["count"], lba)
        except ata.AbortedError:
            out, error, why = ata.Registers(), 0x04, (0x0B, 0x00, 0x00)
        except UnreadableError as failure:
            entry["failed_lba"] = failure.lba
            out, error, why = ata.Registers(lba=failure.lba), 0x40, (0x03, 0x11, 0x04)
        if not (error or cdb[2] & 0x20):  # CK_COND
            return Answer(out.data)
        registers = [error, 0x51 if error else 0x50, 0x40, out.sectors]
        upper = extend << 7 | bool(out.lba >> 24) << 5  # only 24 bits of the address fit
        rest = [10, upper, *out.lba.to_bytes(6, "little")[:3], *why[1:], 0, 0, 0, 0]
        return Answer(out.data, bytes([0x70, 0, why[0], *registers, *rest]))
