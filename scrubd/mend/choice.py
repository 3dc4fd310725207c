"""Which of a disk's damaged places a run is about."""

import os
from dataclasses import dataclass

from scrubd.locate.climb import Trail


@dataclass(frozen=True)
class Choice:
    """What `--file` and `--at` say. With both, a place must meet both."""

    file: str | None = None  # a path as `scrubd locate` gives it, or any that leads to that file
    offsets_bytes: tuple[int, ...] = ()  # on the disk

    @property
    def is_limited(self) -> bool:
        return self.file is not None or bool(self.offsets_bytes)

    def takes(self, trail: Trail) -> bool:
        start, end = trail.extent
        if self.offsets_bytes and not any(start <= at < end for at in self.offsets_bytes):
            return False
        if self.file is None:
            return True
        paths = {*trail.answer.paths, *trail.answer.unmounted_paths}
        return not paths.isdisjoint((self.file, os.path.realpath(self.file)))
