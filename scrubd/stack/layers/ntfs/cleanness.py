"""Whether an NTFS was closed. If not, its bitmap may list a file's clusters as free."""

import struct

from scrubd.core.proof import Check, not_shown
from scrubd.core.units import KIB
from scrubd.linux.mounts import Mounted
from scrubd.stack.free_space import IN_GOOD_ORDER, unclean
from scrubd.stack.layers.ntfs.file_table import JOURNAL, Ntfs

_PAGE_BYTES = 4 * KIB
_RESTART_PAGE = struct.Struct("<4s20xH2xh")  # magic, where its area is, major version
_RESTART_AREA = struct.Struct("<Q4xHH")  # sequence number, first client in use, flags
_NO_CLIENT, _IS_CLEAN = 0xFFFF, 2
_VERSION_WHILE_OPEN = 2  # Windows 8 and later go back to 1 when they close it
_SHUT_DOWN = "start Windows with the disk, shut it down with Fast Startup off, and ask again"


def state_of(ntfs: Ntfs, mounted: Mounted) -> Check:
    """`ntfs.records` must have run first."""
    image = ntfs.head(ntfs.hibernation_file, 4) if ntfs.hibernation_file else b""
    journal, is_dirty = ntfs.head(JOURNAL, 2 * _PAGE_BYTES), ntfs.is_dirty()
    if image is None or journal is None or is_dirty is None:
        cause = "the records that say whether it was closed properly cannot be read"
        return not_shown("clean", f"{cause}; back it up, and run chkdsk on it under Windows")
    if image.lower() in (b"hibr", b"rstr"):
        return unclean("Windows is hibernated on it", _SHUT_DOWN)
    if not is_journal_closed(journal):
        return unclean("Windows has not closed its journal", _SHUT_DOWN)
    # The kernel's driver keeps the mark set for as long as it may write.
    if is_dirty and not any(m.writable and m.type.startswith("ntfs") for m in mounted.mounts):
        return unclean("it is marked as dirty", "run chkdsk on it under Windows, and ask again")
    return IN_GOOD_ORDER


def is_journal_closed(head: bytes) -> bool:
    """Go by the newer of the two restart pages with which $LogFile begins."""
    if not head.strip(b"\xff"):  # as mkntfs and Linux's drivers leave it
        return True
    states = []
    for page in (head[:_PAGE_BYTES], head[_PAGE_BYTES:]):
        magic, at, version = _RESTART_PAGE.unpack_from(page)
        if magic in (b"RSTR", b"CHKD") and at <= _PAGE_BYTES - _RESTART_AREA.size:
            number, client, flags = _RESTART_AREA.unpack_from(page, at)
            is_closed = client == _NO_CLIENT or flags & _IS_CLEAN
            states.append((number, not is_closed or version >= _VERSION_WHILE_OPEN))
    return bool(states) and not max(states)[1]
