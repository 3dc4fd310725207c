"""The commands for a filesystem in which scrubd knows only the files are run as printed."""

import os
import subprocess

import pytest

from scrubd.advice.sites import next_step
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, Layer, WalkedMount

OLD = b"the version of last year"


def step_for(kind, layer, status="unreadable", *, writable=True, paths=()):
    layers, mount = (Layer(layer, "/dev/sdx1", 0, None),), WalkedMount("/data", writable)
    site = DamageSite(Extent(0, 512), kind, layers, status, "a place", paths=paths, walked=mount)
    return next_step(site, "DISK")


def programs_run(command, failing):
    """Each program only says its name."""
    names = "mount mountpoint sync fsck.vfat fsck.exfat mktemp split rm scrubd"
    stubs = "".join(
        f'{name}() {{ echo {name} "$@" >&2; return {int(name == failing)}; }}; '
        for name in names.split()
    )
    done = subprocess.run(["bash", "-c", stubs + command], capture_output=True, text=True)
    return done.stderr


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.parametrize(
    ("layer", "checker"), [("vfat", "fsck.vfat"), ("msdos", "fsck.vfat"), ("exfat", "fsck.exfat")]
)
def test_a_fat_is_filled_only_once_it_has_passed_a_check(layer, checker, writable):
    command = step_for("unknown", layer, writable=writable).command

    sound, damaged = programs_run(command, None), programs_run(command, checker)

    assert sound.index(f"{checker} -n /dev/sdx1") < sound.index("split")
    assert "split" not in damaged and "remount,rw" not in damaged
    assert writable or sound.rindex("remount,rw") < sound.index("split")


def test_a_filesystem_of_which_nothing_is_known_is_not_filled():
    assert step_for("unknown", "udf").command is None


@pytest.mark.parametrize("status", ["unreadable", "corrupt"])
@pytest.mark.parametrize(
    ("successor", "modified_s", "is_kept"),
    [(None, 0, True), (OLD.upper(), 2e9, True), (OLD + b"!", 1e9, True), (OLD, 1e9, False)],
    ids=["alone", "edited", "longer", "restored"],
)
def test_a_numbered_backup_goes_only_if_the_same_version_is_in_its_place(
    tmp_path, status, successor, modified_s, is_kept
):
    (old := tmp_path / "it's.~1~").write_bytes(OLD)
    os.utime(old, (1e9, 1e9))
    if successor:
        (tmp_path / "it's").write_bytes(successor)
        os.utime(tmp_path / "it's", (modified_s, modified_s))

    command = step_for("file", "exfat", status, paths=(str(old),)).command
    subprocess.run(["bash", "-c", f"scrubd() {{ :; }}; {command}"], capture_output=True)

    assert old.read_bytes() == OLD if is_kept else not old.exists()


@pytest.mark.parametrize(("held", "is_kept"), [(OLD.upper(), True), (bytes(4) + OLD[4:], False)])
def test_a_container_with_other_data_is_not_written_over_for_its_size_and_mtime(
    tmp_path, held, is_kept
):
    """Zeros stand for the sectors that cannot be read."""
    for name, data in (("vault.~1~", held), ("vault", OLD)):
        (tmp_path / name).write_bytes(data)
        os.utime(tmp_path / name, (1e9, 1e9))
    old = tmp_path / "vault.~1~"

    command = step_for("file", "exfat", paths=(str(old),)).command
    subprocess.run(["bash", "-c", f"scrubd() {{ :; }}; {command}"], capture_output=True)

    assert old.read_bytes() == held if is_kept else not old.exists()


def test_a_corrupt_file_cannot_be_compared_so_its_owner_is_told_what_goes_with_it():
    assert "lost for good" in step_for("file", "exfat", "corrupt", paths=("/a.~1~",)).advice
