"""Just enough of an iSCSI target (RFC 7143) for QEMU: one unit, on a free port of 127.0.0.1."""

import contextlib
import socket
import struct
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from tests.drive.scsi import Unit

_BURST_BYTES, _WINDOW, _NO_TAG = 262144, 64, b"\xff" * 4
_TERMS = {"HeaderDigest": "None", "DataDigest": "None", "InitialR2T": "Yes", "ImmediateData": "No"}
_DECLARED = ("InitiatorName", "InitiatorAlias", "TargetName", "SessionType")


@contextlib.contextmanager
def serving(unit: Unit) -> Iterator[int]:
    """Yield the port."""

    def accept() -> None:
        with contextlib.suppress(OSError):  # the listener was closed
            while True:
                with listener.accept()[0] as connection, contextlib.suppress(OSError):
                    _Session(connection, unit).run()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield int(listener.getsockname()[1])
        finally:
            listener.shutdown(socket.SHUT_RDWR)


class _Session:
    """This thread answers pings and gathers writes, while another is the drive."""

    def __init__(self, connection: socket.socket, unit: Unit) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._unit, self._input = connection, unit, connection.makefile("rb")
        self._sending, self._drive = threading.Lock(), ThreadPoolExecutor(1)
        self._status_number = self._command_number = 0
        self._writes: dict[bytes, tuple[bytes, bytearray]] = {}

    def run(self) -> None:
        while len(header := self._input.read(48)) == 48:
            length, tag = int.from_bytes(header[5:8]), header[16:20]
            data = self._input.read(4 * header[4] + length + -length % 4)[4 * header[4] :][:length]
            opcode = header[0] & 0x3F
            if opcode != 0x05:
                self._command_number = int.from_bytes(header[24:28]) + (not header[0] & 0x40)
            if opcode == 0x03:
                self._log_in(header, data)
            elif opcode == 0x01 and header[1] & 0x20:  # a command with data to come
                self._writes[tag] = header, bytearray()
                self._gather(tag)
            elif opcode == 0x01:
                self._drive.submit(self._execute, header, b"")
            elif opcode == 0x05:
                self._writes[tag][1].extend(data)
                if header[1] & 0x80:
                    self._gather(tag)
            elif opcode == 0x00 and tag != _NO_TAG:
                self._send(b"\x20\x80\0\0", tag, data)
            elif opcode == 0x02:  # an abort or a reset: a drive is deaf until its command ends
                self._drive.submit(self._send, b"\x22\x80\0\0", tag)
            elif opcode == 0x06:
                self._send(b"\x26\x80\0\0", tag)

    def _log_in(self, header: bytes, data: bytes) -> None:
        offers = dict(pair.split("=", 1) for pair in data.decode().split("\0") if pair)
        terms = {key: _TERMS.get(key, offers[key]) for key in offers if key not in _DECLARED}
        text = "".join(f"{key}={value}\0" for key, value in terms.items()).encode()
        self._send(bytes([0x23, header[1], 0, 0]), header[16:20], text, lun=header[8:14] + b"\0\1")

    def _gather(self, tag: bytes) -> None:
        header, data = self._writes[tag]
        if left := int.from_bytes(header[20:24]) - len(data):
            tail = (len(data) // _BURST_BYTES, len(data), min(left, _BURST_BYTES))
            self._send(b"\x31\x80\0\0", tag, tail=tail, transfer=tag)
        else:
            del self._writes[tag]
            self._drive.submit(self._execute, header, bytes(data))

    def _execute(self, header: bytes, written: bytes) -> None:
        tag, wanted = header[16:20], int.from_bytes(header[20:24])
        data, sense = self._unit.execute(header[32:48], written)
        data = data[:wanted]
        starts = range(0, len(data), _BURST_BYTES)
        for number, start in enumerate(starts):
            self._send(b"\x25\x80\0\0", tag, data[start : start + _BURST_BYTES], (number, start, 0))
        short = wanted - len(data or written)
        first = bytes([0x21, 0x82 if short else 0x80, 0, 2 if sense else 0])
        self._send(first, tag, sense and len(sense).to_bytes(2) + sense, (len(starts), 0, short))

    def _send(
        self, first: bytes, tag: bytes, data: bytes = b"", tail: tuple[int, int, int] = (0, 0, 0),
        lun: bytes = bytes(8), transfer: bytes = _NO_TAG,
    ) -> None:  # fmt: skip
        with self._sending:
            window = (self._command_number % 2**32, (self._command_number + _WINDOW) % 2**32)
            numbers = struct.pack(">6I", self._status_number, *window, *tail)
            self._status_number += first[0] not in (0x25, 0x31)  # those carry no status
            header = first + len(data).to_bytes(4) + lun + tag + transfer + numbers
            self._connection.sendall(header + data + bytes(-len(data) % 4))
