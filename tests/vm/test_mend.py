"""On a real kernel's SCSI disks, LVM and LUKS: from a bad sector to `healed`, as scrubd says."""

import json
import re

import pytest

from tests.vm.stacks import FOLDER, MOUNT, stack

MIB = 1 << 20
SECTOR = 4096
CONFIG = f"{FOLDER}/scrubd.yaml"
BACKUP = f"{FOLDER}/backup"
LARGE_BYTES = 2 * MIB + 1000
MAKERS = {
    "ext4": "mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0",
    "xfs": "TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qfK",  # which allows a small one
}
LAYERS = {
    "partition": "$(partition gpt {})",
    "lvm": "$(lvm_in_two_pieces {} 32)",
    "lvm-on-luks": "$(lvm_in_two_pieces $(luks $(partition gpt {})) 32)",
}
FILES = f"""
mkdir -p $folder; mount -o noatime $top $folder
head -c {LARGE_BYTES} /dev/urandom > $folder/large
head -c 1M /dev/urandom > $folder/gone; sync -f $folder; echo $top
"""
IN_CI = [("ext4", "lvm-on-luks", True)]
CASES = [
    pytest.param(*case, marks=[] if case in IN_CI else pytest.mark.vm_full)
    for case in ((kind, layers, up) for kind in MAKERS for layers in LAYERS for up in (True, False))
]


def sector_of(guest, disk, name, offset):
    """Find a file's block on the disk by writing it again, which works through any layers."""
    disk.clear_log()
    place = f"bs={SECTOR} skip={offset // SECTOR} seek={offset // SECTOR} count=1 status=none"
    path = f"{MOUNT}/{name}"
    guest.run(f"dd if={path} of={path} {place} conv=notrunc oflag=direct")
    write = disk.writes()[0]
    guest.run(f"sync -f {MOUNT}")
    assert write.length == SECTOR
    return write.offset


def write_config(guest, device):
    config = {
        "discover": False,
        "state_dir": f"{FOLDER}/state",
        "socket": f"{FOLDER}/control.sock",
        "metrics": {"listen": "off"},
        "policy": {"smart_every": "off", "sleeps": False},
        "disks": [{"match": device}],
    }
    guest.put(CONFIG, json.dumps(config))


@pytest.mark.parametrize(("kind", "layers", "is_mounted"), CASES)
def test_a_file_its_last_block_and_free_space_are_healed(guest, rig, kind, layers, is_mounted):
    disk = rig(44 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "MEND", physical_block_size=SECTOR) as device:
        script = f"top={LAYERS[layers].format(device)}\n{MAKERS[kind]} $top >&2\n{FILES}"
        with stack(guest, script) as (top,):
            places = (("large", MIB), ("large", LARGE_BYTES - 1), ("gone", MIB // 2))
            bad = [sector_of(guest, disk, *place) for place in places]
            # Only now, since finding the blocks has changed the file's mtime.
            guest.run(f"cp -p {MOUNT}/large {BACKUP}; rm {MOUNT}/gone; umount {MOUNT}")
            if is_mounted:
                guest.run(f"mount -o noatime {top} {MOUNT}")
            for offset in bad:
                disk.fail(offset, SECTOR)
            before = disk.peek(0, disk.size_bytes)
            write_config(guest, device)
            assert guest.run(f"scrubd verify {device} -c {CONFIG}", check=False).code == 3

            located = guest.run(f"scrubd locate -c {CONFIG}", check=False).stdout
            disk.clear_log()
            commands = dict.fromkeys(re.findall(r"scrubd-mend .*", located))
            assert len(commands) == 2, located
            for command in commands:
                guest.run(f"{command.replace('BACKUP_FILE', BACKUP)} -c {CONFIG}", stdin="y\n")

            errors = guest.run(f"scrubd errors --json -c {CONFIG}").json()["errors"]
            assert [(e["offset_bytes"], e["status"]) for e in errors] == [
                (offset, "healed") for offset in sorted(bad)
            ]
            after = disk.peek(0, disk.size_bytes)
            if not is_mounted:
                assert sorted((w.offset, w.length) for w in disk.writes()) == [
                    (offset, SECTOR) for offset in sorted(bad)
                ]
                assert before[: bad[2]] == after[: bad[2]]
                assert before[bad[2] + SECTOR :] == after[bad[2] + SECTOR :]
            guest.run(f"umount -q {MOUNT} || :; mount {top} {MOUNT}; cmp {BACKUP} {MOUNT}/large")
            check = "e2fsck -fn" if kind == "ext4" else "xfs_repair -n"
            guest.run(f"umount {MOUNT}; {check} {top}")


@pytest.mark.vm_full
@pytest.mark.parametrize(
    ("use", "release"),
    [
        ("array '-l 1' {0} $(disk other 16M)", "mdadm --stop /dev/md42"),
        ("lvm_in_two_pieces {0} 10", "true"),
        ("mkswap -q {0}; swapon {0}", "swapoff {0}"),
    ],
    ids=["array", "volume-group", "swap"],
)
def test_nothing_is_written_to_a_disk_that_is_in_use(guest, rig, use, release):
    disk = rig(16 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "INUSE") as device, stack(guest, use.format(device)):
        try:
            guest.run("udevadm settle; sync")
            disk.fail(15 * MIB + MIB // 2, 512)
            write_config(guest, device)
            guest.run(f"scrubd verify {device} -c {CONFIG}", check=False)
            disk.clear_log()
            for words in ("--zero --lose-data", "--refresh --whole-disk"):
                done = guest.run(f"scrubd-mend {device} {words} --yes -c {CONFIG}", check=False)
                assert (done.code, "refused" in done.stdout, disk.writes()) == (1, True, []), done
        finally:
            guest.run(release.format(device))
        if "array" in use:  # a stopped array's member is not in use, and still has a twin
            disk.clear_log()
            words = f"{device} --zero --lose-data --yes -c {CONFIG}"
            assert (guest.run(f"scrubd-mend {words}", check=False).code, disk.writes()) == (1, [])
