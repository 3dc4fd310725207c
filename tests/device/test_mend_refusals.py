"""When `scrubd-mend` must write nothing."""

import fcntl
import os
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from scrubd.mend.main import command
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import run
from tests.rigs.mending import MIB, Mender, sick_fixture  # noqa: F401
from tests.rigs.wait import wait_until


def assert_refused(host, done, words, *, sector=None):
    said = " ".join((done.stdout + done.stderr).split())
    assert (done.returncode, words in said, "Traceback" in said) == (1, True, False), said
    # A mounted filesystem writes whenever it likes, so there only the sector itself counts.
    assert [w for w in host.disk.writes() if sector is None or w.offset <= sector < w.end] == []


def after_the_plan(host, words, meddle):
    """Run it, let `meddle` act while it waits for an answer, and then agree."""
    with host.asking(*words) as process:
        meddle()
        output = map(os.fsdecode, process.communicate(b"y\n"))
    return subprocess.CompletedProcess(words, process.returncode, *output)


def test_nothing_is_written_without_consent_or_from_a_backup_that_differs(sick, tmp_path):
    host = sick()
    sector, free = host.sector_of("large", MIB), host.free_sector()
    host.find(sector, free)
    assert_refused(host, host.mend("--zero", "--yes"), "--fill-free-space", sector=free)
    host.unmount()
    host.disk.clear_log()
    backup = host.backups / "large"

    dry = host.restore("large", "--dry-run")
    assert (dry.returncode, "planned" in dry.stdout, host.written()) == (0, True, [])
    for answer in ("", "n\n"):
        assert_refused(host, host.mend("--from", backup, answer=answer), "nothing was written")
    assert not (host.scrubd.state_dir / "mend").exists()

    whole = backup.read_bytes()
    for changed, words in (
        (whole[: MIB + 512] + b"?" + whole[MIB + 513 :], "differs from"),  # in the same block
        (whole[:-1] + b"?", "differs from"),
        (whole + b"?", "bytes, but"),
        (whole[:MIB] + bytes(512) + whole[MIB + 512 :], "made after the damage"),
    ):
        backup.write_bytes(changed)
        assert_refused(host, host.restore("large"), words)
    backup.write_bytes(whole)
    done = after_the_plan(host, ["--from", backup], lambda: backup.write_bytes(whole[::-1]))
    assert_refused(host, done, "has changed since")
    backup.write_bytes(whole)

    done = after_the_plan(host, ["--zero"], lambda: host.disk.heal(free, 512))
    assert (done.returncode, host.written()) == (0, [(free, 512)])
    host.disk.heal()
    assert host.restore("large").returncode == 0
    assert host.written() == [(at, 512) for at in sorted([sector, free])]
    assert host.listed() == [(at, "healed") for at in sorted([sector, free])]


def test_nothing_is_written_to_a_file_that_has_moved_or_changed_or_is_open(sick):
    host = sick()
    host.find(sector := host.sector_of("large", MIB))
    path, words = host.mount / "large", ["--from", host.backups / "large"]
    with open(path, "rb"):
        assert_refused(host, host.restore("large"), "another program has", sector=sector)

    def rewrite_its_start():
        with open(path, "r+b") as file:
            file.write((host.backups / "large").read_bytes()[:4096])
        shutil.copystat(host.backups / "large", path)

    def replace():
        path.rename(host.mount / "old")
        shutil.copy(host.backups / "large", path)

    for meddle in (rewrite_its_start, replace):
        assert_refused(host, after_the_plan(host, words, meddle), "moved or changed", sector=sector)
    assert_refused(host, host.restore("large"), "when it was located", sector=sector)
    assert host.restore("large", "--file", host.mount / "old").returncode == 0


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_what_was_planned_on_an_unmounted_filesystem_is_checked_again(sick, kind):
    host = sick(kind)
    sector, free = host.sector_of("large", MIB), host.free_sector()
    host.unmount()
    host.find(sector, free)

    def touch():
        host.remount()
        os.utime(host.mount / "large")
        host.unmount()

    def take_the_free_block():
        host.remount()
        run("sh", "-c", f"cat /dev/zero > {host.mount}/new", check=False)
        host.unmount()
        host.disk.fail(free, 512)
        host.disk.clear_log()

    done = after_the_plan(host, ["--from", host.backups / "large"], touch)
    assert_refused(host, done, "moved or changed", sector=sector)
    assert_refused(host, after_the_plan(host, ["--zero"], host.remount), "in use", sector=free)
    host.unmount()
    assert_refused(host, after_the_plan(host, ["--zero"], take_the_free_block), "something else")


def test_a_backup_that_nothing_vouches_for_goes_only_to_the_file_that_is_named(sick):
    host = sick()
    for name in ("small", "twin"):  # so that each lies wholly in one sector
        for parent in (host.mount, host.backups):
            os.truncate(parent / name, 300)
    small, twin = host.sector_of("small", 0), host.sector_of("twin", 0)
    host.unmount()
    host.find(small, twin)
    shutil.copy(host.backups / "twin", host.backups / "copy")
    assert_refused(host, host.restore("copy"), "--file /twin")
    assert host.restore("twin").returncode == 3
    assert host.written() == [(twin, 512)]
    assert host.listed() == sorted([(small, "unreadable"), (twin, "corrupt")])
    host.disk.clear_log()
    assert_refused(host, host.restore("twin"), "nothing of the file is left")
    assert_refused(host, host.restore("copy"), "nothing of /small")


def test_a_block_that_two_files_share_is_mended_only_unmounted(sick):
    host = sick("xfs")
    run("cp", "--reflink", host.mount / "large", host.mount / "clone")
    host.remount()
    host.find(sector := host.sector_of("large", MIB))
    assert_refused(host, host.restore("large"), "unmount it", sector=sector)
    host.unmount()
    assert host.restore("large").returncode == 0
    host.remount()
    assert (host.mount / "clone").read_bytes() == (host.backups / "large").read_bytes()


def test_neither_a_journalled_file_nor_the_bitmap_of_an_unclean_ext4_is_trusted(sick):
    host = sick()
    host.unmount()
    run("mount", "-o", "data=journal", host.disk.path, host.mount)
    host.find(sector := host.sector_of("large", MIB))
    assert_refused(host, host.restore("large"), "through the journal", sector=sector)
    host.unmount()
    run("debugfs", "-wf", "-", host.disk.path, stdin=f"freeb {sector // 4096}\nssv state 0\n")
    host.disk.clear_log()
    assert_refused(host, host.mend("--zero", "--yes"), "/large")


def test_a_refresh_stops_when_another_program_opens_the_disk(rig, daemon):
    disk = rig(16 * MIB)
    host = Mender(disk, daemon(disk, start=False))
    disk.hang(0, 512)
    with host.asking("--refresh", "--whole-disk") as process:
        process.stdin.write(b"y\n")
        process.stdin.flush()
        wait_until(disk.in_flight)
        with open(disk.path, "r+b") as newcomer:
            with pytest.raises(BlockingIOError):
                fcntl.lockf(newcomer, fcntl.LOCK_SH | fcntl.LOCK_NB)
            disk.release()
            assert (b"is in use by" in process.stdout.read(), disk.writes()) == (True, [])


def test_a_raw_disk_is_left_alone_while_in_use_dead_or_another(rig, daemon):
    disk = rig(8 * MIB, seed=None)
    disk.fail(3 * MIB, 512)
    host = Mender(disk, daemon(disk, policy=ONE_PASS))
    host.scrubd.wait_for(passes=1)
    host.scrubd.stop()
    give_up, whole = ("--zero", "--lose-data", "--yes"), ("--refresh", "--whole-disk", "--yes")

    for flags in (os.O_RDONLY | os.O_EXCL, os.O_RDWR):  # as an array holds it, and a VM
        descriptor = os.open(disk.path, flags)
        try:
            for words in (give_up, whole):
                assert_refused(host, host.mend(*words), "is in use")
        finally:
            os.close(descriptor)
    loop = run("losetup", "--find", "--show", disk.path).strip()
    try:
        assert_refused(host, host.mend(*whole), f"in use by {loop}")
    finally:
        run("losetup", "--detach", loop)

    done = after_the_plan(host, give_up[:2], lambda: disk.fail_at_random(1))
    assert_refused(host, done, "")
    assert_refused(host, host.mend(*give_up), "fails reads everywhere")
    disk.fail_at_random(0)

    other = Mender(rig(8 * MIB, seed=None), host.scrubd)
    other.disk.fail(3 * MIB, 512)
    assert_refused(other, other.mend(*give_up), "no record of")
    disk.resize(9 * MIB)
    assert_refused(host, host.mend(*give_up), "is not the disk")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--lose-data"], "use it with --zero"),
        (["--zero", "--refresh"], "give one of"),
        (["--refresh", "--lose-data"], "use it with --zero"),
        (["--refresh", "--whole-disk", "--at", "0"], "does not go with"),
        (["--from", "BACKUP_FILE"], "a copy of the damaged file"),
        (["--from", "/dev/null"], "not a regular file"),
    ],
)
def test_wrong_usage_names_the_cause(words, cause):
    done = CliRunner().invoke(command, ["no-disk", *words])
    assert cause in done.exception.one_line()
    assert done.exception.exit_code == 2
