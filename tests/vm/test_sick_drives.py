"""Timeouts and hardware errors, with the kernel's own retries and error handling in between."""

import contextlib
import errno
import json

import pytest

from tests.rigs.coverage import MIB, all_but
from tests.rigs.sick import places

pytestmark = pytest.mark.vm_full

FOLDER = "/dev/shm/sick"
CONFIG = f"{FOLDER}/scrubd.yaml"
DRIVER = "/sys/bus/pseudo/drivers/scsi_debug"
# Two bits of scsi_debug's `opts`. With the second, one command in `every_nth` is ignored if it is
# a read or a write.
MEDIUM_ERRORS, TIMEOUTS = 2, 128
PASS_TIMEOUT_S = 400


@contextlib.contextmanager
def running_daemon(guest, device):
    policy = {"first_pass": "1ms", "rate": {"accelerated": "9GB/s"}, "region": "8MiB"}
    config = {
        "discover": False,
        "state_dir": f"{FOLDER}/state",
        "socket": f"{FOLDER}/control.sock",
        "metrics": {"listen": "off"},
        "policy": policy | {"sleeps": False, "smart_every": "off"},
        "disks": [{"match": device}],
    }
    guest.put(CONFIG, json.dumps(config))
    output = f"-p StandardError=append:{FOLDER}/log"
    guest.run(f"systemd-run -q --collect -u sick-scrubd {output} scrubd run -c {CONFIG}")
    try:
        yield
    except AssertionError as error:
        error.add_note(guest.run(f"cat {FOLDER}/log; dmesg | tail -n 30").stdout)
        raise
    finally:
        guest.run(f"systemctl stop sick-scrubd; rm -r {FOLDER}", check=False)


def report_after_the_pass(guest):
    """Return the disk's status, its open findings and its weak places."""
    guest.wait_until(f"grep -q 'pass ended' {FOLDER}/log", PASS_TIMEOUT_S)
    [status] = guest.run(f"scrubd status -c {CONFIG} --json", check=False).json()["disks"]
    listed = guest.run(f"scrubd errors -c {CONFIG} --json", check=False).json()
    return status, listed["errors"], listed["weak"]


def test_timeouts_hide_no_bad_sector_and_make_none_up(guest):
    bad = range(114_000, 114_002)  # late in the staggered order
    with guest.scsi_debug(64, bad_sectors=bad) as device:
        block = device.replace("/dev", "/sys/block")
        guest.run(f"""
            echo 1 > {block}/device/timeout; dmesg -C
            echo 10 > {DRIVER}/every_nth; echo {MEDIUM_ERRORS | TIMEOUTS} > {DRIVER}/opts""")
        sectors_read = f"$(awk '{{print $3}}' {block}/stat)"
        a_few_reads_on = int(guest.run(f"echo {sectors_read}").stdout) + 12 * MIB // 512
        try:
            with running_daemon(guest, device):
                # The kernel's retry hides a single timeout. When the retries time out too, it
                # takes the disk offline, and the owner has to bring it back.
                guest.wait_until(f"[ {sectors_read} -gt {a_few_reads_on} ]")
                guest.run(f"echo 1 > {DRIVER}/every_nth")
                guest.wait_until(f"grep -q offline {block}/device/state")
                guest.wait_until(f"grep -q 'disk is missing' {FOLDER}/log")
                guest.run(f"echo 100 > {DRIVER}/every_nth; echo running > {block}/device/state")
                status, errors, weak = report_after_the_pass(guest)
                assert (places(errors), weak) == ([(bad.start * 512, len(bad) * 512)], [])
                assert (errors[0]["exact"], errors[0]["trap"]) == (True, False)
                assert (status["passes"], status["unread_bytes"]) == (1, 0)
                assert status["failed_reads"] > 0
                assert guest.run(f"cat {block}/device/state").stdout == "running\n"
        finally:
            guest.run(f"echo 0 > {DRIVER}/opts")


def test_hardware_errors_are_a_finding_and_the_pass_ends(guest, rig):
    """scsi_debug has no HARDWARE ERROR in Linux 6.1. QEMU's disk sends one for an EREMOTEIO."""
    disk = rig(40 * MIB, seed=None, attach=False)
    bad = [(10 * MIB, 4 * MIB), (30 * MIB + 4096, 512)]
    with guest.plugged(disk.file, "HARDWARE") as device:
        guest.run("udevadm settle; dmesg -C")
        for place in bad:
            disk.fail(*place, errno.EREMOTEIO)
        disk.clear_log()
        with running_daemon(guest, device):
            status, errors, weak = report_after_the_pass(guest)
            assert "Sense Key : Hardware Error" in guest.run("dmesg").stdout
            sound = all_but(disk.size_bytes, bad)
            assert all_but(disk.size_bytes, places(errors)) == disk.read_ranges() == sound
            assert ({error["errno"] for error in errors}, weak) == ({"EREMOTEIO"}, [])
            assert (status["passes"], status["unread_bytes"]) == (1, 0)
