"""What a run keeps in the state folder, so that the next can finish if it is killed."""

import fcntl
import json
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.output import replacing, sync_folder
from scrubd.mend.own_writes import OwnWrites
from scrubd.store.folder import make_state_dir


class Padding(NamedTuple):
    """A file that is longer for a moment, while its last block is written."""

    path: str
    device: int
    inode: int
    size_bytes: int
    padded_bytes: int


class SavedPiece(NamedTuple):
    """Bytes of the disk itself, so that what is encrypted there is encrypted here too."""

    offset_bytes: int
    data: bytes


class MendJournal:
    def __init__(self, state_dir: str, disk_id: str) -> None:
        self._state_dir, self._folder = state_dir, Path(state_dir, "mend", disk_id)
        self.own_writes = OwnWrites(state_dir, disk_id)

    @contextmanager
    def locked(self) -> Iterator[None]:
        make_state_dir(self._state_dir)
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ScrubdError("another scrubd-mend is at work on it", "wait for that") from None
            for unfinished in self._folder.glob("*.part"):
                unfinished.unlink()
            yield
        finally:
            os.close(descriptor)

    def _put(self, name: str, document: object, data: bytes = b"") -> None:
        """A file is a line with the CRC-32 of the rest, a line of JSON, and any data."""
        rest = json.dumps(document).encode() + b"\n" + data
        with replacing(str(self._folder / name)) as file:
            file.write(b"%08x\n" % zlib.crc32(rest) + rest)

    def _get(self, name: str) -> tuple[bytes, bytes] | None:
        try:
            checksum, _, rest = (self._folder / name).read_bytes().partition(b"\n")
        except FileNotFoundError:
            return None
        if checksum != b"%08x" % zlib.crc32(rest):
            raise ScrubdError(f"{self._folder / name} is damaged", "remove it, and run this again")
        return rest.partition(b"\n")[::2]

    def _drop(self, name: str) -> None:
        (self._folder / name).unlink(missing_ok=True)
        sync_folder(self._folder)  # or a power cut could bring it back

    def _put_new(self, name: str, document: object, data: bytes = b"") -> None:
        if (earlier := self._folder / name).exists():
            raise ScrubdError(
                f"{earlier} is left from an earlier run", "let that be finished first"
            )
        self._put(name, document, data)

    @property
    def padding_path(self) -> Path:
        return self._folder / "padding"

    def note_padding(self, padding: Padding) -> None:
        self._put_new("padding", padding)

    def padding(self) -> Padding | None:
        return Padding(*json.loads(found[0])) if (found := self._get("padding")) else None

    def drop_padding(self) -> None:
        self._drop("padding")

    def note_piece(self, piece: SavedPiece) -> None:
        self._put_new("piece", *piece)

    def piece(self) -> SavedPiece | None:
        return SavedPiece(json.loads(found[0]), found[1]) if (found := self._get("piece")) else None

    def drop_piece(self) -> None:
        self._drop("piece")

    def keep(self, piece: SavedPiece) -> Path:
        """Keep its bare bytes for the owner, where no later run removes them."""
        path = self._folder / f"{time.strftime('%Y%m%d-%H%M%S')}-at-byte-{piece.offset_bytes}"
        with replacing(str(path)) as file:
            file.write(piece.data)
        return path

    def set_aside(self, piece: SavedPiece) -> Path:
        path = self.keep(piece)
        self.drop_piece()
        return path

    def note_progress(self, offset_bytes: int | None) -> None:
        """Note how far the whole disk has been refreshed; None once all of it is."""
        if offset_bytes is None:
            self._drop("progress")
        else:
            self._put("progress", offset_bytes)

    def progress_bytes(self) -> int:
        return json.loads(found[0]) if (found := self._get("progress")) else 0
