"""Stands in for Linux between scrubd's real `Device` and a scripted drive, within one process.

The drive appears as a file. Plain reads of it are split and retried as `sd` does it, SG_IO reaches
the drive as it is, and `time.sleep` only moves the clock on.
"""

import ctypes
import errno
import fcntl
import os
import struct
import time

from scrubd.linux.block import Block
from scrubd.linux.io import device
from scrubd.linux.io.scsi import SgHeader
from tests.drive.mechanism import LOGICAL, PHYSICAL, Drive, Traits
from tests.drive.scsi import Unit

SG_IO, TRIES, TIMEOUT_S = 0x2285, 6, 30


class Kernel:
    """`path` is the disk, or a partition of it from `start_lba` on."""

    def __init__(self, monkeypatch, folder, bus="hba", start_lba=0, size_bytes=2**25, **traits):
        self.now_s = time.monotonic()
        monkeypatch.setattr(time, "monotonic", lambda: self.now_s)
        monkeypatch.setattr(time, "sleep", self._sleep)
        self.drive = Drive("SCRIPTED", Traits(size_bytes, **traits))
        self.unit, self.bus, self._start_lba = Unit(self.drive), bus, start_lba
        self.commands = []  # all that came by SG_IO
        self.spoil = lambda header: None  # may change an answer to SG_IO, as a bad link would
        self.path = str(folder / "scripted.img")
        with open(self.path, "wb") as file:
            file.truncate(size_bytes - start_lba * LOGICAL)
        self._status = os.stat(self.path)
        usb = "" if bus == "hba" else "usb1/1-1/"
        self.sysfs = folder / f"sys/devices/pci/{usb}host0/block/sda"
        self._describe()
        block = Block(str(self.sysfs / "sda1" if start_lba else self.sysfs))
        self._divert(monkeypatch, device, "_block_behind", lambda: block)
        self._divert(monkeypatch, os, "preadv", self._read)
        self._divert(monkeypatch, fcntl, "ioctl", self._ioctl)

    def _sleep(self, seconds):
        self.now_s += seconds

    def _divert(self, monkeypatch, module, name, stand_in):
        real = getattr(module, name)

        def call(descriptor, *arguments):
            if os.path.samestat(os.fstat(descriptor), self._status):
                return stand_in(*arguments)
            return real(descriptor, *arguments)

        monkeypatch.setattr(module, name, call)

    def _describe(self):
        traits, is_bot = self.drive.traits, self.bus == "bot"
        self._blocks_max = 240 if is_bot else 2560
        self._counts = {"ioerr_cnt": 0, "iotmo_cnt": 0}
        attributes = {
            "size": self.drive.blocks,
            "sda1/partition": 1,
            "sda1/start": self._start_lba,
            "device/scsi_disk/0:0:0:0/FUA": 0,
            "device/timeout": TIMEOUT_S,
            "device/ioerr_cnt": "0x0",
            "device/iotmo_cnt": "0x0",
            "queue/rotational": 1,
            "queue/fua": int(traits.has_fua),
            "queue/max_sectors_kb": self._blocks_max // 2,
            "queue/logical_block_size": LOGICAL,
            "queue/physical_block_size": PHYSICAL
            if traits.tells_physical and not is_bot
            else LOGICAL,
        }
        for name, value in attributes.items():
            (self.sysfs / name).parent.mkdir(parents=True, exist_ok=True)
            (self.sysfs / name).write_text(f"{value}\n")

    def _execute(self, command):
        """Return the drive's answer, or None if it came too late."""
        began_s = self.now_s
        answer = self.unit.execute(command, b"")
        is_late = self.now_s - began_s > TIMEOUT_S
        if is_late or answer.sense:
            name = "iotmo_cnt" if is_late else "ioerr_cnt"
            self._counts[name] += 1
            (self.sysfs / "device" / name).write_text(f"{self._counts[name]:#x}\n")
        return None if is_late else answer

    def _read(self, buffers, offset_bytes):
        [buffer], first = buffers, self._start_lba + offset_bytes // LOGICAL
        end = min(first + len(buffer) // LOGICAL, self.drive.blocks)
        starts = range(first, end, self._blocks_max)
        data = b"".join(self._retry(lba, min(self._blocks_max, end - lba)) for lba in starts)
        buffer[: len(data)] = data
        return len(data)

    def _retry(self, lba, count):
        began_s, tries = self.now_s, 0
        while True:
            answer, tries = self._execute(struct.pack(">BxQI2x", 0x88, lba, count)), tries + 1
            if answer and not answer.sense:
                return answer.data
            key, code = (answer.sense[2], answer.sense[12]) if answer else (0, 0)
            if (key, code) == (0x03, 0x11):
                raise OSError(errno.ENODATA, "medium error")
            if key == 0x07 or (key == 0x04 and self.bus != "bot"):
                raise OSError(errno.EREMOTEIO, "target error")
            # usb-storage has a hardware error retried for as long as six timeouts would take.
            if self.now_s - began_s >= TRIES * TIMEOUT_S or (tries == TRIES and key != 0x04):
                raise OSError(errno.EIO, "I/O error")

    def _ioctl(self, request, argument):
        assert request == SG_IO
        header, began_s = SgHeader.from_buffer_copy(argument), self.now_s
        address = ctypes.c_void_p.from_buffer(header, SgHeader.cmdp.offset).value
        self.commands.append(ctypes.string_at(address, header.cmd_len))
        assert header.timeout == 1000 * TIMEOUT_S
        if answer := self._execute(self.commands[-1]):
            assert len(answer.data) <= header.dxfer_len <= self._blocks_max * LOGICAL
            ctypes.memmove(header.dxferp, answer.data, len(answer.data))
            ctypes.memmove(header.sbp, answer.sense, len(answer.sense))
            header.resid, header.sb_len_wr = header.dxfer_len - len(answer.data), len(answer.sense)
            header.status = 0x02 if answer.sense else 0x00
        else:
            header.host_status = 0x03
        header.duration = round(1000 * (self.now_s - began_s))
        self.spoil(header)
        return bytes(header)
