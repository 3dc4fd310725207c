"""Disks whose nodes in /dev are not the kernel's, as `docker --device A:/dev/sda` gives them."""

import json
import os
import shlex
import subprocess

import pytest

from tests.rigs.command import MEND, SCRUBD
from tests.rigs.filesystems import run
from tests.rigs.mending import SIZE_BYTES, sick_fixture  # noqa: F401
from tests.rigs.namespace import enter_own_mounts
from tests.rigs.needs import need_tools


def in_container(nodes, *argv):
    """Run a command with a /dev of its own. `nodes` gives the disk that each name stands for."""
    need_tools("mknod")
    numbers = {name: os.stat(disk.path).st_rdev for name, disk in nodes.items()}
    steps = ["mount -t tmpfs none /dev", "mknod /dev/null c 1 3", "mknod /dev/urandom c 1 9"]
    steps += [f"mknod {name} b {os.major(n)} {os.minor(n)}" for name, n in numbers.items()]
    script = " && ".join([*steps, shlex.join(map(str, argv))])
    return subprocess.run(
        ["sh", "-c", script], preexec_fn=enter_own_mounts, capture_output=True, text=True
    )


@pytest.mark.parametrize("swapped", [True, False], ids=["swapped", "its name is taken"])
def test_mend_writes_to_the_disk_that_was_named_and_to_no_other(sick, rig, swapped):
    ours, other = sick(), rig(SIZE_BYTES, seed=None)
    sector = ours.sector_of("large", 1 << 20)
    ours.unmount()
    before = ours.contents()
    run("dd", f"if={ours.disk.path}", f"of={other.path}", "bs=1M", "oflag=direct")
    ours.find(sector)
    ours.scrubd.stop()
    other.fail(sector, 512)
    other.clear_log()
    name = other.path if swapped else "/dev/archive"
    nodes, config = {name: ours.disk, ours.disk.path: other}, ours.scrubd.config_path
    ours.scrubd.configure(disks=[name])

    located = in_container(nodes, *SCRUBD, "locate", name, sector, "--json", "-c", config)
    assert json.loads(located.stdout)["locations"][0]["paths"] == ["/large"]
    backup = ours.backups / "large"
    done = in_container(nodes, *MEND, name, "--from", backup, "--yes", "-c", config)
    assert other.log() == []
    assert (done.returncode, ours.written()) == (0, [(sector, 512)]), done
    assert ours.contents() == before
