"""The places of ext4's fixed metadata, where dumpe2fs cannot be asked."""

import os

import pytest

from scrubd.linux.volume import Volume
from scrubd.stack.layers.ext4.debugfs import Debugfs
from scrubd.stack.queries import TimeLimit
from tests.rigs.filesystems import run


@pytest.mark.parametrize(
    "options",
    [
        "-t ext4 -b 4096 -g 512",
        "-t ext2 -b 1024 -O ^sparse_super,^resize_inode",
        "-t ext4 -b 1024 -g 1024 -O meta_bg,^resize_inode",
        "-t ext4 -b 2048 -g 2048 -O sparse_super2",
        "-t ext4 -b 1024 -C 2048 -O bigalloc",
    ],
)
def test_they_are_those_that_dumpe2fs_lists(tmp_path, options):
    run("mke2fs", "-qF", *options.split(), "-O", "^has_journal", tmp_path / "plain", "64M")
    os.link(tmp_path / "plain", tmp_path / "odd=name")
    listed, computed = (
        list(Debugfs(Volume.at(str(tmp_path / name)), TimeLimit(60)).fixed_metadata())
        for name in ("plain", "odd=name")
    )
    assert computed == listed and len(listed) > 10
