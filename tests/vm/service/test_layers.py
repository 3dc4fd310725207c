"""The unit leaves the daemon the rights to name a damaged file and to have md repair a sector."""

import json

import pytest

from tests.rigs.wait import wait_until
from tests.vm.service.service import WAIT_S
from tests.vm.stacks import MOUNT, stack

pytestmark = pytest.mark.vm_full

MIB = 2**20
MARK = "the-block-to-lose"
FILE = f"{MOUNT}/private/photo"
WRITE_FILE = f"""
install -d -m 700 -o nobody {MOUNT}/private
{{ echo {MARK}; head -c 100000 /dev/urandom; }} > {FILE}; sync -f {MOUNT}
"""


def marked_offset(guest, device):
    search = f"dd if={device} iflag=direct bs=1M status=none | grep -abo {MARK}"
    return int(guest.run(search).stdout.split(":")[0])


def start_on(service, device, **policy):
    rate = dict.fromkeys(("young", "normal", "accelerated"), "2s")
    entry = {"match": device, "rate": rate, "yearly_budget": "off", **policy}
    service.start({"discover": False, "disks": [entry]})


def wait_for_error(service, condition):
    try:
        return wait_until(lambda: next(filter(condition, service.errors()), None), WAIT_S)
    except TimeoutError:
        raise AssertionError(f"{service.errors()}\n{service.log()}") from None


def test_the_daemon_names_a_file_under_luks_and_lvm(guest, service, rig):
    disk = rig(32 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "LAYERED") as device:
        script = f"ext4 $(lvm_in_two_pieces $(luks {device}) 16)"
        # Ciphertext cannot be searched, so the file fills the volume and most of the disk.
        with stack(guest, f"{script}\n{WRITE_FILE}\ncat /dev/zero >> {FILE} || true; sync"):
            disk.fail(5 * MIB, 512)
            start_on(service, device)
            (location,) = wait_for_error(service, lambda error: error["locations"])["locations"]
            guest.run("systemctl stop scrubd")
    assert location["paths"] == [FILE]


@pytest.mark.parametrize("mkfs", ["xfs -m rmapbt=1", "xfs -m rmapbt=0", "btrfs"])
def test_a_file_is_named_with_the_rights_of_the_unit(guest, service, mkfs):
    script = f"d=$(disk 0 300M); mkfs.{mkfs} -q $d >&2; mkdir -p {MOUNT}; mount $d {MOUNT}; echo $d"
    with stack(guest, script + WRITE_FILE) as (device,):
        offset = marked_offset(guest, device)
        report = service.run_confined(f"scrubd locate --json {device} {offset}")
    assert json.loads(report)["locations"][0]["paths"] == [FILE]


def test_repair_auto_heals_a_member_of_an_array_made_after_the_start(guest, service, rig):
    disk = rig(16 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "MEMBER") as device:
        start_on(service, device, repair="auto", sleeps=False)
        with stack(guest, f"array '-l 1' $(disk 0 16M) {device}"):
            disk.fail(8 * MIB, 512)
            error = wait_for_error(service, lambda error: error["status"] == "healed")
            # The pass can read the rewritten sector before the repair has put md's settings back.
            wait_until(lambda: "repair: " in service.log(), WAIT_S)
            settings = guest.run("cat /sys/block/md42/md/sync_{action,max}").stdout.split()
            guest.run("systemctl stop scrubd")
    assert (error["offset_bytes"], settings) == (8 * MIB, ["idle", "max"])
