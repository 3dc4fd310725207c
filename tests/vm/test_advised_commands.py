"""The commands of LVM, md and cryptsetup that scrubd advises, each run as it is printed."""

import re

import pytest

from tests.vm.stacks import ARRAY, FOLDER, stack
from tests.vm.test_lvm import IN_SYNC, volume
from tests.vm.test_mend import MAKERS

pytestmark = pytest.mark.vm_full

MIB = 1 << 20


def at(guest, disk, offset):
    return guest.run(f"scrubd locate {disk} {offset} --json").json()["locations"][0]


def advised(place, start):
    """Return a command that a sentence names, with the options and devices that follow it."""
    return re.search(rf"{start}( (-|/dev/)[\w/-]+)*", place["advice"])[0]


def test_a_stopped_array_can_be_started_as_advised(guest):
    script = """
        d=($(disks 2 24M)); array '-l 1' ${d[@]} >&2; udevadm settle; mdadm -q --stop $md
        echo ${d[@]}
    """
    with stack(guest, script) as (disk, other):
        assemble = advised(at(guest, disk, 8 * MIB), "mdadm --assemble")
        guest.run(f"{assemble} {ARRAY} {disk} {other}; udevadm settle; mdadm -q --stop {ARRAY}")
        guest.run(f"udevadm settle; mdadm --incremental --no-degraded {disk}", check=False)
        guest.run(f"{advised(at(guest, disk, 8 * MIB), 'mdadm --run')} {ARRAY}")
        assert "Array UUID" in guest.run(advised(at(guest, disk, 4096), "mdadm --examine")).stdout
        assert "degraded" in guest.run(f"mdadm --detail {ARRAY}").stdout


def test_what_is_closed_can_be_opened_as_advised(guest):
    script = """
        d=$(disk 0 24M); ext4 $(lvm_in_two_pieces $(luks $d) 16); umount $folder; udevadm settle
        vgchange -qan stack >&2; udevadm settle; cryptsetup close stack-luks; echo $d
    """
    with stack(guest, script) as (disk,):
        unlock = advised(at(guest, disk, 8 * MIB), "cryptsetup open")
        guest.run(f"printf key | {unlock} {disk} stack-luks; udevadm settle; vgchange -qan stack")
        guest.run(at(guest, disk, 8 * MIB)["command"])
        assert at(guest, disk, 8 * MIB)["layers"][-1]["type"] == "ext4"


def test_an_image_of_lvms_raid_is_moved_off_its_disk(guest):
    with stack(guest, volume("$(disks 3 12M)", "-l 4 --type raid1 -m 1")) as (first, _, third):
        guest.wait_until(IN_SYNC)
        assert "pvck" in at(guest, first, 8192)["advice"]
        guest.run(f"pvck {first}; pvs --segments; vgcfgbackup -f {FOLDER}/saved stack")

        guest.run(at(guest, first, MIB)["command"])

        guest.wait_until(IN_SYNC)
        shown = guest.run("lvs -a -o +lv_health_status,sync_percent,devices stack").stdout
        assert (f"{first}(" in shown, f"{third}(" in shown) == (False, True)


def test_an_xfs_in_an_image_is_seen_once_that_is_attached(guest):
    image = "/var/tmp/advised.img"  # a tmpfs has no O_DIRECT
    script = f"""
        d=$(disk 0 34M); {MAKERS["xfs"]} $(partition gpt $d) >&2; sync; cp {FOLDER}/0 {image}
    """
    with stack(guest, script):
        attach = advised(at(guest, image, 8 * MIB), "losetup")
        device = guest.run(f"{attach} --find --show {image}; udevadm settle").stdout.strip()
        try:
            assert at(guest, device, 8 * MIB)["kind"] == "free"
        finally:
            guest.run(f"losetup -d {device}; rm {image}")
