"""One search names any number of files."""

from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.stack.location import locate
from tests.conftest import SOAK
from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.truth import MIB, PAGE

FILES = 10_000
MAKERS = {
    "ext4": (*EXT4, "-N", "20000"),
    "xfs": ("mkfs.xfs", "-qK"),
    "ntfs-3g": ("mkntfs", "-qQ"),
    "btrfs": ("mkfs.btrfs", "-qK"),
}


def names(device, size_bytes):
    found = locate(device, [Extent(0, size_bytes)])
    assert not [one.what for one in found if one.kind == "unknown"]
    return {Path(one.paths[0]).name for one in found if one.kind == "file"}


@pytest.mark.parametrize("kind", MAKERS if SOAK else ["ext4"])
def test_ten_thousand_files_are_named_in_a_search_of_over_a_gibibyte(plain_loop, tmp_path, kind):
    size_bytes = 1100 * MIB
    device, wanted = plain_loop(size_bytes).path, set(map(str, range(FILES)))
    run(*MAKERS[kind], device)
    with mounted(device, tmp_path / "m", "-t", kind) as folder:
        for name in wanted:
            Path(folder, name).write_bytes(b"x" * PAGE)
        run("sync", "-f", folder)
        if kind in ("xfs", "btrfs"):
            assert names(device, size_bytes) == wanted
    if kind != "btrfs":
        assert names(device, size_bytes) == wanted
