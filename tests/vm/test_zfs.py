"""OpenZFS: the pool is named, left alone while it is busy, and asked to rewrite what is bad."""

import contextlib

import pytest

from tests.rigs.needs import REPOSITORY
from tests.vm.pasting import find, next_steps, paste, statuses
from tests.vm.stacks import FOLDER, MOUNT, stack
from tests.vm.test_repair import CONFIG, MARK, marked_sector, scrubd

# The first of them may have to build the image.
pytestmark = [pytest.mark.vm_full, pytest.mark.timeout(3600)]

MIB = 1 << 20
POOL = "'my tank'"
UNIT = "/run/systemd/system/stack-scrubd.service"
CONTENTS = f"zpool export {POOL}; zpool import -d /dev {POOL}; md5sum {MOUNT}/*"


@contextlib.contextmanager
def pool(guest, rig, layout="mirror $(disk 0 128M)"):
    """Yield a disk of the rig that is in a pool with a few files, and its device."""
    disk = rig(128 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "POOLED") as device:
        script = f"""
            echo 1MiB, | sfdisk -q {device}; udevadm settle
            zpool create -O compression=off -m {MOUNT} {POOL} {layout} {device}1
            python3 -Sc 'import random
            for _ in range(512): print("{MARK}" + random.randbytes(2039).hex())' |
                split -b 1M - {MOUNT}/file
            zpool sync; udevadm settle
        """
        with stack(guest, script):
            try:
                yield disk, device
            finally:
                guest.run(f"rm -f {UNIT}; systemctl daemon-reload; zpool destroy -f {POOL}", False)


def restart_in_the_sandbox(guest):
    """The service has no /dev/zfs."""
    unit = (REPOSITORY / "systemd/scrubd.service").read_text()
    start = f"ExecStart=scrubd run -c {CONFIG}\nReadWritePaths={FOLDER}\nTimeoutStartSec=5min"
    guest.run("systemctl stop stack-scrubd")
    guest.put(UNIT, unit.replace("ExecStart=scrubd run", start))
    guest.run("systemctl daemon-reload; systemctl start stack-scrubd", timeout_s=400)


def test_the_printed_command_heals_used_and_free_space_of_a_mirror(zfs_guest, rig):
    guest = zfs_guest
    with pool(guest, rig) as (disk, device):
        before = guest.run(CONTENTS).stdout
        guest.run(f"zpool initialize -w {POOL} {device}1")  # as an earlier repair leaves it
        used = marked_sector(guest, device)
        held = disk.peek(used, 512)
        disk.fail(used, 512)
        disk.fail(110 * MIB, 512)
        find(guest, device, 2)
        steps = next_steps(guest)
        assert [step["what"] for step in steps] == ["the ZFS pool my tank"] * 2
        done = paste(guest, steps[0]["command"])
        assert (done.code, done.stderr.count("hours")) == (0, 2), done
        assert statuses(guest) == ["healed", "healed"]
        assert (guest.run(CONTENTS).stdout, disk.peek(used, 512)) == (before, held)


def test_a_sector_that_zfs_never_writes_is_reported_as_still_bad(zfs_guest, rig):
    with pool(zfs_guest, rig) as (disk, device):
        disk.fail(3 * MIB, 512)  # in the room that ZFS keeps for a boot loader
        find(zfs_guest, device)
        done = scrubd(zfs_guest, "repair")
        (repair,) = done.json()["repairs"]
        assert (done.code, repair["status"]) == (3, "unreadable")
        assert "No known data errors" in paste(zfs_guest, repair["command"]).stdout


def test_a_pool_without_redundancy_is_not_sent_to_repair(zfs_guest, rig):
    guest = zfs_guest
    with pool(guest, rig, layout="") as (disk, device):
        disk.fail(marked_sector(guest, device), 512)
        find(guest, device)
        guest.run(f"zpool export {POOL}")
        (step,) = next_steps(guest)
        assert "not imported" in step["what"]
        assert paste(guest, step["command"]).code == 0
        (step,) = next_steps(guest)
        assert "no second copy" in step["advice"]
        assert f"{MOUNT}/file" in paste(guest, step["command"]).stdout


def test_the_daemon_and_repair_stand_down_while_the_pool_is_busy_or_degraded(zfs_guest, rig):
    guest, other = zfs_guest, rig(128 * MIB, seed=None, attach=False)

    def wait_for(reason, negation=""):
        status = f"scrubd status --json -c {CONFIG} || true"
        guest.wait_until(f"[[ {negation} $({status}) == *'{reason}'* ]]")

    def refusal():
        return scrubd(guest, "repair").json()["repairs"][0]["message"]

    with (
        guest.plugged(other.file, "OTHER") as second,
        pool(guest, rig, f"mirror {second}") as (disk, device),
    ):
        guest.run(f"echo 600 > /sys/block/{second.removeprefix('/dev/')}/device/timeout")
        disk.fail(110 * MIB, 512)
        find(guest, device)
        restart_in_the_sandbox(guest)
        other.hang(marked_sector(guest, second), 512)
        try:
            guest.run(f"zpool scrub {POOL}")
            wait_for("my tank is being scrubbed or resilvered")
            assert "scrub in progress" in refusal()
        finally:
            other.release()
        wait_for("my tank is", negation="!")
        guest.run(f"zpool offline {POOL} {second}")
        wait_for("my tank is degraded")
        assert "degraded" in refusal()
