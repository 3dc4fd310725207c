"""A rig disk with folders of photos, a backup tree of them, and ways to damage their blocks."""

import json
import os
import random
import re
import shlex
import stat
import subprocess
from pathlib import Path

import pytest

from tests.rigs import forks
from tests.rigs.command import MEND, SCRUBD
from tests.rigs.filesystems import EXT4, run
from tests.rigs.mending import BLOCK, MIB, Mender
from tests.rigs.needs import find_tool

_TINY_XFS = ("env", "TEST_DIR=1", "TEST_DEV=1", "QA_CHECK_FS=1")


def contents_of(top):
    """Return each path under a folder, with its bytes or its link's target."""
    found = {}
    for path in Path(top).rglob("*"):
        mode, name = path.lstat().st_mode, str(path.relative_to(top))
        if name != "lost+found":
            is_link = stat.S_ISLNK(mode)
            found[name] = os.readlink(path) if is_link else path.is_file() and path.read_bytes()
    return found


class Album(Mender):
    """The commands run with no daemon."""

    def __init__(self, disk, folder, kind, options):
        super().__init__(disk, None)
        self.kind, self.mount, self.backup = kind, folder / "m", folder / "backup"
        self.config = folder / "scrubd.yaml"
        settings = {
            "discover": False,
            "state_dir": str(folder / "state"),
            "socket": str(folder / "control.sock"),
            "metrics": {"listen": "off"},
            "policy": {"smart_every": "off", "sleeps": False},
            "disks": [{"match": disk.path}],
        }
        self.config.write_text(json.dumps(settings))
        self.mount.mkdir()
        make = EXT4 if kind == "ext4" else (*_TINY_XFS, find_tool("mkfs.xfs"), "-qfK")
        run(*make, *options, disk.path)
        self.remount()

    def unmount(self):
        run("umount", self.mount, check=False)

    def remount(self, options="noatime"):
        self.unmount()
        run("mount", "-o", options, self.disk.path, self.mount)

    def add_photos(self, folder, count, size_bytes=600, name="IMG_{:04}.jpg"):
        (self.mount / folder).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            data = random.Random(f"{folder} {number}").randbytes(size_bytes)
            (self.mount / folder / name.format(number)).write_bytes(data)

    def back_up(self):
        run("rsync", "-aH", "--exclude=/lost+found", f"{self.mount}/", self.backup)

    def put_away(self):
        """Note what it holds, and unmount it."""
        self.truth = contents_of(self.mount)
        self.unmount()

    def block_of(self, path, number=0):
        """Return where a block of a file or folder lies. It must not be mounted."""
        if self.kind == "ext4":
            return BLOCK * int(run("debugfs", "-R", f"bmap /{path} {number}", self.disk.path))
        script = ("-c", f"path /{path}", "-c", f"dblock {number}", "-c", "daddr")
        return 512 * int(run("xfs_db", "-r", *script, self.disk.path).split()[-1])

    def damage(self, *offsets, length=512):
        for offset in offsets:
            self.disk.fail(offset, length)
        assert self.run(f"scrubd verify {self.disk.path}").returncode == 3
        self.disk.clear_log()

    def argv(self, *words):
        return [*MEND, self.disk.path, *map(str, words), "-c", str(self.config)]

    def restore(self):
        return self.mend("--from", self.backup, "--yes")

    def run(self, line):
        """Run a line that scrubd has printed, as a shell would. Return its last command's end."""
        line = line.replace("BACKUP_FOLDER", str(self.backup))
        done = None
        for joint, command in re.findall(r"(^|&&|;) *([^&;]+)", line):
            assert joint != "&&" or done.returncode == 0, done
            program, *words = shlex.split(command.replace("MOUNT_POINT", str(self.mount)))
            if program.startswith("scrubd"):
                start = MEND if program == "scrubd-mend" else SCRUBD
                done = forks.run([*start, *words, "-c", str(self.config)], "y\n")
            elif program == "umount":
                done = subprocess.CompletedProcess(words, 0, run(program, *words))
            else:
                done = subprocess.run([find_tool(program), *words], capture_output=True, text=True)
        if "--json" not in line:
            print(f"$ {line}\n{done.stdout}{done.stderr}")
        return done

    def follow(self, done):
        """Run the last command that another has printed."""
        lines = re.findall(
            r"(?m)^ +(?:run +)?((?:scrubd|umount|mount|e2fsck|xfs_repair)\S* +[-/\w].*)$",
            done.stdout,
        )
        assert lines, done.stdout + done.stderr
        return self.run(lines[-1])

    def open_findings(self):
        errors = json.loads(self.run("scrubd errors --json").stdout)["errors"]
        return [error["status"] for error in errors if error["status"] != "healed"]

    def checked_contents(self):
        """Return what it holds, once its checker has found nothing wrong."""
        self.unmount()
        run(*(("e2fsck", "-fn") if self.kind == "ext4" else ("xfs_repair", "-n")), self.disk.path)
        self.remount()
        return contents_of(self.mount)

    def assert_whole(self):
        assert self.checked_contents() == self.truth
        assert self.open_findings() == []


@pytest.fixture(name="album")
def album_fixture(rig, tmp_path):
    """`album(kind, *options of mkfs)` makes an Album that is mounted."""
    made = []

    def make(kind="ext4", *options):
        disk = rig((16 if kind == "ext4" else 32) * MIB, seed=None)
        made.append(Album(disk, tmp_path, kind, options))
        return made[-1]

    yield make
    for each in made:
        run("umount", "--lazy", each.mount, check=False)
