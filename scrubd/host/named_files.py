"""Notices when a file that advice names has been renamed, replaced, rewritten or deleted."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache

from scrubd.core.background import JobQueue
from scrubd.core.errors import ScrubdError
from scrubd.core.sites import DamageSite
from scrubd.linux.mounts import Mount, mount_of, read_mounts
from scrubd.linux.volume import Volume

_WAIT_S_MAX = 2.0
_WITHOUT_DISK = ("tmpfs", "overlay")
# By path. None: there is no such file. A path that could not be looked at is left out.
Seen = dict[str, os.stat_result | None]


class NamedFiles:
    """`are_up` says whether the disks with these paths may be read now."""

    def __init__(self, are_up: Callable[[set[str]], bool]) -> None:
        self._are_up = are_up
        self._jobs = JobQueue("files")  # a look may hang on a sick disk

    def look(self, sites: Iterable[DamageSite]) -> Seen:
        return self.stat_each({path for site in sites for path in _named_by(site)})

    def exist(self, paths: set[str]) -> dict[str, bool]:
        return {path: file is not None for path, file in self.stat_each(paths).items()}

    def stat_each(self, paths: set[str]) -> Seen:
        if not paths or len(self._jobs):
            return {}
        mounts, may_look, seen = read_mounts(), cache(self._may_look), Seen()
        allowed = [path for path in paths if may_look(mount_of(path, mounts))]
        self._jobs.submit(lambda: _stat_each(allowed, seen))
        self._jobs.wait_until_done(_WAIT_S_MAX)
        return seen.copy()

    def _may_look(self, mount: Mount | None) -> bool:
        from scrubd.stack.reach import disks_read  # most daemons never need it

        if mount is None or not mount.source.startswith("/dev/"):
            return mount is not None and mount.type in _WITHOUT_DISK
        try:
            volume = Volume.mounted_from(mount.source)
            return self._are_up(disks_read(volume.path, [volume.whole.shifted(volume.base_bytes)]))
        except ScrubdError:
            return False


def _named_by(site: DamageSite) -> list[str]:
    files = site.paths if site.kind == "file" and not site.doubt else ()
    return [*files, site.parity.path] if site.parity else list(files)


def _stat_each(paths: list[str], seen: Seen) -> None:
    for path in paths:
        with suppress(OSError):
            try:
                seen[path] = os.lstat(path)
            except (FileNotFoundError, NotADirectoryError):
                seen[path] = None


def as_seen(site: DamageSite, seen: Seen) -> DamageSite:
    if site.parity and site.parity.path in seen:
        site = replace(site, parity=site.parity._replace(missing=seen[site.parity.path] is None))
    files = [seen[path] for path in site.paths if path in seen]
    if site.kind == "file" and not site.doubt and any(_has_changed(site, file) for file in files):
        return replace(site, doubt="changed")
    return site


def _has_changed(site: DamageSite, file: os.stat_result | None) -> bool:
    if file is None:
        return True
    # Several names may be those of several files, which share the place.
    if len(site.all_paths) == 1 and site.inode not in (None, file.st_ino):
        return True
    # A walked file has no inode to go by, and another may have become newer than its parity.
    goes_by_ctime = site.walked or site.parity or site.comeback
    # A ctime in the future shows only a wrong clock, and would have it searched for without end.
    return bool(goes_by_ctime) and site.found_unix_s < file.st_ctime <= time.time()
