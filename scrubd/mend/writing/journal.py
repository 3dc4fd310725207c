"""What a run keeps in the state folder, so that the next can finish if it is killed."""

import json
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from scrubd.core.errors import ScrubdError
from scrubd.core.output import closing_descriptor, replacing, sync_folder, try_lock
from scrubd.core.text import shell_word
from scrubd.mend.writing.own_writes import OwnWrites
from scrubd.store.folder import make_state_dir

_ELSEWHERE = "elsewhere"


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
    """Pieces go into `pieces_dir` if one is given, and the state folder then says where that is."""

    def __init__(self, state_dir: str, disk_id: str, pieces_dir: str | None = None) -> None:
        self._state_dir, self._folder = state_dir, Path(state_dir, "mend", disk_id)
        self.pieces_folder = self._folder
        if pieces_dir:
            self.pieces_folder = Path(os.path.realpath(pieces_dir), f"scrubd-mend-{disk_id}")
        self._own_pieces: set[Path] = set()  # that this run has noted
        self.own_writes = OwnWrites(state_dir, disk_id)

    @contextmanager
    def locked(self) -> Iterator[None]:
        make_state_dir(self._state_dir)
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with closing_descriptor(os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)) as descriptor:
            if not try_lock(descriptor):
                raise ScrubdError("another scrubd-mend is at work on it", "wait for that")
            for unfinished in self._folder.glob("*.part"):
                unfinished.unlink()
            try:
                yield
            finally:
                self._leave_other_folder()

    def _put(self, name: str | Path, document: object, data: bytes = b"") -> None:
        """A file is a line with the CRC-32 of the rest, a line of JSON, and any data."""
        rest = json.dumps(document).encode() + b"\n" + data
        with replacing(str(self._folder / name)) as file:
            file.write(b"%08x\n" % zlib.crc32(rest) + rest)

    def _get(self, name: str | Path) -> tuple[bytes, bytes] | None:
        try:
            checksum, _, rest = (self._folder / name).read_bytes().partition(b"\n")
        except FileNotFoundError:
            return None
        if checksum != b"%08x" % zlib.crc32(rest):
            raise ScrubdError(f"{self._folder / name} is damaged", "remove it, and run this again")
        return rest.partition(b"\n")[::2]

    def _drop(self, name: str | Path) -> None:
        (path := self._folder / name).unlink(missing_ok=True)
        sync_folder(path.parent)  # or a power cut could bring it back

    @property
    def padding_path(self) -> Path:
        return self._folder / "padding"

    def note_padding(self, padding: Padding) -> None:
        if self.padding_path.exists():
            raise _left_over(self.padding_path)
        self._put("padding", padding)

    def padding(self) -> Padding | None:
        return Padding(*json.loads(found[0])) if (found := self._get("padding")) else None

    def drop_padding(self) -> None:
        self._drop("padding")

    def note_piece(self, piece: SavedPiece) -> Path:
        if not self._own_pieces:
            if earlier := self.pieces():
                raise _left_over(earlier[0])
            if self.pieces_folder not in (self._folder, self._other_folder()):
                self._leave_other_folder()
                self.pieces_folder.mkdir(mode=0o700, exist_ok=True)
                sync_folder(self.pieces_folder.parent)
                self._put(_ELSEWHERE, str(self.pieces_folder))
        self._put(path := self.pieces_folder / f"piece-{piece.offset_bytes}", *piece)
        self._own_pieces.add(path)
        return path

    def pieces(self) -> list[Path]:
        other = self._other_folder()
        if other and not other.is_dir():
            raise ScrubdError(
                f"a run that was killed has left its journal in {other}, which is not there now",
                "mount it, and run this again. If it is gone for good, first run rm "
                + shell_word(str(self._folder / _ELSEWHERE)),
            )
        folders = filter(None, (self._folder, other))
        return sorted(path for folder in folders for path in folder.glob("piece*"))

    def piece(self, path: Path) -> SavedPiece:
        if not (found := self._get(path)):
            raise ScrubdError(f"{path} has gone", "run this again")
        return SavedPiece(json.loads(found[0]), found[1])

    def drop_piece(self, path: Path) -> None:
        self._drop(path)
        self._own_pieces.discard(path)

    def _other_folder(self) -> Path | None:
        return Path(json.loads(found[0])) if (found := self._get(_ELSEWHERE)) else None

    def _leave_other_folder(self) -> None:
        """The note of where it is goes first, since a folder that is missing stops every run."""
        with suppress(OSError, ScrubdError):
            if (other := self._other_folder()) and not self.pieces():
                self._drop(_ELSEWHERE)
                for unfinished in other.glob("*.part"):
                    unfinished.unlink()
                other.rmdir()

    def keep(self, piece: SavedPiece) -> Path:
        """Keep its bare bytes for the owner, where no later run removes them."""
        path = self._folder / f"{time.strftime('%Y%m%d-%H%M%S')}-at-byte-{piece.offset_bytes}"
        with replacing(str(path)) as file:
            file.write(piece.data)
        return path

    def set_aside(self, path: Path) -> Path:
        kept = self.keep(self.piece(path))
        self.drop_piece(path)
        return kept

    def note_progress(self, offset_bytes: int | None) -> None:
        """Note how far the whole disk has been refreshed; None once all of it is."""
        if offset_bytes is None:
            self._drop("progress")
        else:
            self._put("progress", offset_bytes)

    def progress_bytes(self) -> int:
        return json.loads(found[0]) if (found := self._get("progress")) else 0


def _left_over(path: Path) -> ScrubdError:
    return ScrubdError(f"{path} is left from an earlier run", "let that be finished first")
