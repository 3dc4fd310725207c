"""`scrubd-mend` says `healed` only of proven bytes, and gives up only what it is told to."""

import fcntl
import json
import os
import shutil
import subprocess
import time
from dataclasses import replace

import pytest

from scrubd.linux.volume import Volume
from scrubd.mend.main import main
from scrubd.mend.targets.raw import raw_target
from scrubd.stack.plan import RefusedError
from tests.conftest import SOAK
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import run
from tests.rigs.mending import BLOCK, MIB, Mender, sick_fixture  # noqa: F401
from tests.rigs.needs import need_tools
from tests.rigs.parity import parity, run_main


def outcome(done):
    """Return the exit code, and each place that the run was about."""
    mends = json.loads(done.stdout)["mends"]
    about = [(m["offset_bytes"], m["status"]) for m in mends if m["status"] != "skipped"]
    return done.returncode, sorted(about)


def mend(host, *words):
    """Run it in this process, which takes far less time than starting one."""
    config = host.scrubd.config_path
    done = run_main(main, "scrubd-mend", host.disk.path, *words, "--yes", "--json", "-c", config)
    return subprocess.CompletedProcess(words, *done)


def restore(host, backup, *words):
    return mend(host, "--from", backup, *words)


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def set_mtime(path, from_now_s):
    os.utime(path, (time.time() + from_now_s,) * 2)


@pytest.mark.parametrize(
    ("kind", "is_mounted"),
    [("ext4", True)] + [("ext4", False), ("xfs", True), ("xfs", False)] * SOAK,
)
def test_each_ordinary_backup_heals_one_more_sector_of_a_photo(sick, tmp_path, kind, is_mounted):
    tools = [["cp"], ["cp", "-p"]] + [["rsync"], ["rsync", "-a"]] * bool(shutil.which("rsync"))
    host = sick(kind)
    sectors = [host.sector_of("large", MIB + number * 8 * BLOCK) for number in range(len(tools))]
    for number, tool in enumerate(tools):
        run(*tool, host.mount / "large", tmp_path / f"copy{number}")
    if not is_mounted:
        host.unmount()
    host.find(*sectors)
    for number, sector in enumerate(sectors):
        done = restore(host, tmp_path / f"copy{number}", "--at", sector + 100)
        assert outcome(done) == (0, [(sector, "healed")]), done
        assert [at for at, status in host.listed() if status != "healed"] == sectors[number + 1 :]
    checks = json.loads(done.stdout)["mends"][-1]["checks"]
    assert [(check["name"], check["result"]) for check in checks] == [
        (name, "proven") for name in ("written", "reads_back", "present")
    ]
    host.assert_files_are_whole()


def test_an_older_version_is_never_healed_and_the_right_one_still_is(sick, tmp_path):
    host = sick()
    path, old, right = host.mount / "large", host.backups / "large", tmp_path / "right"
    overwrite(path, MIB, b"a new row")
    set_mtime(path, 100)  # well after the minute in which it was made
    shutil.copy2(path, right)
    host.remount()
    host.find(sector := host.sector_of("large", MIB))

    refused = restore(host, old)
    assert outcome(refused) == (1, [(sector, "refused")])
    assert json.loads(refused.stdout)["mends"][0]["command"].endswith("--lose-data")
    assert host.listed() == [(sector, "unreadable")]

    set_mtime(old, 200)  # as when it is fetched without its mtime
    assert outcome(restore(host, old)) == (3, [(sector, "corrupt")])
    host.scrubd.run("errors", "--recheck")
    (finding,) = host.scrubd.ask("errors")["errors"]
    assert finding["locations"][0]["summary"].startswith(f"{path} may be damaged")
    shutil.copy2(path, spoilt := tmp_path / "made of the damaged file")
    for backup in (old, spoilt):
        assert outcome(restore(host, backup)) == (1, [(sector, "refused")])
    assert host.listed() == [(sector, "corrupt")]

    assert outcome(restore(host, right)) == (0, [(sector, "healed")])
    assert (path.read_bytes(), host.listed()) == (right.read_bytes(), [(sector, "healed")])
    (kept,) = host.scrubd.state_dir.glob("mend/*/*")
    assert kept.read_bytes() == old.read_bytes()[MIB : MIB + 512]


def test_a_rescue_copy_of_a_tar_is_not_taken_for_its_backup(sick, tmp_path):
    host = sick()
    path, rescued = host.mount / "large", tmp_path / "rescued"
    overwrite(path, MIB - 512, bytes(512))  # the padding before a header
    shutil.copy(path, rescued)
    overwrite(rescued, MIB + 512, bytes(512))  # of two sectors, ddrescue got one
    overwrite(path, MIB + 1024, bytes(512))
    overwrite(rescued, MIB + 1024, bytes(512))
    shutil.copystat(path, rescued)
    sector = host.sector_of("large", MIB)
    host.unmount()
    host.find(sector, length=1024)
    assert (outcome(restore(host, rescued)), host.written()) == ((1, [(sector, "refused")]), [])
    assert outcome(restore(host, rescued, "--lose-data")) == (3, [(sector, "corrupt")])
    assert host.listed() == [(sector, "corrupt")]


def test_a_signature_proves_or_disproves_a_backup_unless_the_file_is_newer(sick, daemon):
    host = sick()
    for parent in (host.mount, host.backups):
        overwrite(parent / "large", 2 * MIB, bytes(512))
    small, twin = host.sector_of("small", 0), host.sector_of("twin", 0)
    zeros, data = host.sector_of("large", 2 * MIB), host.sector_of("large", MIB)
    host.unmount()
    host.scrubd = daemon(host.disk, policy=ONE_PASS | {"signatures": "on"})
    host.scrubd.wait_for(passes=1)
    host.scrubd.stop()

    def lose(sector, length=512):
        host.disk.fail(sector, length)
        assert host.scrubd.run("verify", host.disk.path).returncode == 3

    lose(zeros)
    lose(small, 1024)
    set_mtime(host.backups / "small", -1000)
    assert outcome(restore(host, host.backups / "small")) == (0, [(small, "healed")])
    assert outcome(restore(host, host.backups / "large")) == (0, [(zeros, "healed")])

    lose(data)
    overwrite(host.backups / "large", MIB, b"rot in the backup")
    refused = restore(host, host.backups / "large")
    assert (outcome(refused), "signature" in refused.stdout) == ((1, [(data, "refused")]), True)

    host.remount()
    overwrite(host.mount / "twin", 0, b"an edit")
    host.unmount()
    lose(twin, 1024)
    assert outcome(restore(host, host.backups / "twin")) == (1, [(twin, "refused")])


def test_a_sector_that_reads_again_is_rewritten_and_judged_by_its_bytes(sick):
    host = sick()
    marginal, wiped = host.sector_of("large", MIB), host.sector_of("large", 2 * MIB)
    small = host.sector_of("small", 0)
    host.unmount()
    host.find(marginal, wiped, small)
    host.scrubd.stop()
    contents = host.contents()
    host.disk.heal()
    place = f"seek={wiped // 512}", "count=1", "oflag=direct"
    run("dd", "if=/dev/zero", f"of={host.disk.path}", *place)  # as another tool clears it
    host.disk.clear_log()

    done = restore(host, host.backups / "large")
    assert outcome(done) == (0, [(marginal, "healed"), (wiped, "healed")])
    assert outcome(mend(host, "--zero", "--lose-data")) == (3, [(small, "corrupt")])
    assert host.written() == sorted((at, 512) for at in (marginal, wiped, small))
    assert host.contents() == contents


def test_sound_sectors_between_two_bad_ones_raise_no_doubt(sick):
    host = sick()
    for parent in (host.mount, host.backups):
        overwrite(parent / "large", MIB + 2048, bytes(512))
    first, second = host.sector_of("large", MIB), host.sector_of("large", 2 * MIB)
    host.unmount()
    for start in (first, second):
        host.disk.fail(start + BLOCK, 1024)
    host.find(first, second, length=1024)
    assert [place["exact"] for place in host.scrubd.ask("errors")["errors"]] == [False, False]

    done = mend(host, "--zero", "--lose-data", "--at", second)
    parts = [(second, "zeroed"), (second + 1024, "healed"), (second + BLOCK, "zeroed")]
    assert outcome(done) == (3, parts)
    code, parts = outcome(restore(host, host.backups / "large", "--at", first))
    assert (code, {status for _, status in parts}) == (0, {"healed"})


def test_what_a_parity_file_may_rebuild_is_given_up_only_place_by_place(sick, tmp_path):
    host = sick()
    in_file = host.sector_of("large", MIB)
    host.unmount()
    in_bitmap = 1024 + BLOCK * int(
        run("dumpe2fs", host.disk.path).split("bitmap at ")[1].split()[0]
    )
    host.find()
    host.scrubd.stop()
    made = parity(host.scrubd.config_path, "make", host.disk.path, "-o", tmp_path / "disk.parity")
    assert made.code == 0
    host.disk.fail(in_file, 512)
    host.disk.fail(in_bitmap, 512)
    host.scrubd.run("verify", host.disk.path)

    done = mend(host, "--zero", "--lose-data")
    assert outcome(done) == (1, sorted([(in_bitmap, "refused"), (in_file, "refused")]))
    commands = {mend["command"] for mend in json.loads(done.stdout)["mends"]}
    assert commands == {f"scrubd-mend {host.disk.path} --parity {tmp_path}/disk.parity"}
    elsewhere = mend(host, "--zero", "--lose-data", "--at", 0)
    assert (elsewhere.returncode, host.written()) == (1, [])

    done = mend(host, "--zero", "--lose-data", "--at", in_bitmap)
    assert (outcome(done), host.written()) == ((3, [(in_bitmap, "zeroed")]), [(in_bitmap, 512)])


def test_a_block_that_e2fsck_has_taken_from_its_file_is_not_healed(sick, tmp_path):
    host = sick()
    sector = host.sector_of("large", MIB)
    host.unmount()
    host.find(sector)
    host.scrubd.stop()
    (tmp_path / "bad").write_text(f"{sector // BLOCK}\n")
    run("e2fsck", "-fy", "-l", tmp_path / "bad", host.disk.path, check=False)
    host.disk.clear_log()
    for words in (["--from", host.backups / "large"], ["--zero"], ["--zero", "--lose-data"]):
        assert outcome(mend(host, *words)) == (1, [(sector, "refused")])
    assert (host.written(), "/large" in host.scrubd.run("errors").stdout) == ([], True)


def test_udev_is_waited_for_and_then_kept_off_until_the_run_has_ended(rig, daemon):
    disk = rig(4 * MIB)
    host = Mender(disk, daemon(disk, start=False))
    need_tools("flock")
    argv = ["flock", "--shared", disk.path, "sh", "-c", "echo; sleep 1"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as udev, open(disk.path, "rb") as device:
        udev.stdout.readline()
        with host.asking("--refresh", "--whole-disk") as process:
            with pytest.raises(BlockingIOError):
                fcntl.flock(device, fcntl.LOCK_SH | fcntl.LOCK_NB)
            process.communicate(b"y\n")
    assert process.returncode == 0


def test_a_node_is_waited_for_and_must_then_be_the_very_device(rig, tmp_path):
    ours, other, node = rig(MIB), rig(MIB), tmp_path / "node"
    node.symlink_to(ours.path)
    target = raw_target(replace(Volume.at(ours.path), path=str(node)), 512, lambda: None)

    def write_once_it_leads_to(disk):
        node.unlink()
        argv = ["sh", "-c", 'sleep 0.2; ln -s "$0" "$1"', disk.path, node]
        with subprocess.Popen(argv), target.opened() as write:
            write(0, bytes(512))

    with pytest.raises(RefusedError, match="another device"):
        write_once_it_leads_to(other)
    write_once_it_leads_to(ours)
    assert (len(ours.writes()), other.writes()) == (1, [])
