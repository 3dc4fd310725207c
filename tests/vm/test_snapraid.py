"""On a SnapRAID array, the printed command takes a planted sector to `healed`."""

import contextlib
from shlex import quote

import pytest

from tests.vm.pasting import find, next_steps, paste, statuses
from tests.vm.stacks import FOLDER, MOUNT, stack

pytestmark = pytest.mark.vm_full

MIB = 1 << 20
FILE = f"{MOUNT}/it's a [new] $film*.mkv"
PARITY = f"{MOUNT}/snapraid.parity"
FILE_BYTES = MIB + 1000
CONTENTS = f"echo 1 > /proc/sys/vm/drop_caches; md5sum {MOUNT}/*.* {FOLDER}/other/*"
CONTENTS += f"; stat -c %y {MOUNT}/*.mkv"


@contextlib.contextmanager
def array(guest, rig, mkfs, as_parity=False):
    """Yield the rig's disk and its device. The other disks of the array are folders in memory."""
    disk = rig((320 if mkfs == "xfs" else 16) * MIB, seed=None, attach=False)
    data, parity = (f"{FOLDER}/first", PARITY) if as_parity else (MOUNT, f"{FOLDER}/parity/p")
    config = f"""
        parity {parity}
        content {FOLDER}/content
        content {FOLDER}/other/.content
        data d1 {data}/
        data d2 {FOLDER}/other
    """
    with guest.plugged(disk.file, "SNAPRAID") as device:
        guest.put("/etc/snapraid.conf", config)
        script = f"""
            mkfs.{mkfs} -q {device}; mkdir -p {MOUNT}; mount {device} {MOUNT}
            for name in first other parity; do mount -m -t tmpfs none {FOLDER}/$name; done
            for file in {quote(FILE)} {MOUNT}/beside.it {FOLDER}/{{first,other}}/file; do
                head -c {FILE_BYTES} /dev/urandom > "$file"
            done
            snapraid sync; sync
        """
        with stack(guest, script):
            try:
                yield disk, device
            finally:
                guest.run(f"rm /etc/snapraid.conf; umount {FOLDER}/{{first,other,parity}}")


def plant(guest, disk, device, path, offset):
    """Break the sector at an offset of a file, which stays in the page cache."""
    place = guest.python(f"""
        import fcntl, struct
        with open({path!r}, "rb") as file:
            file.read()
            block = fcntl.ioctl(file, 1, struct.pack("i", {offset // 4096}))  # FIBMAP
        print(struct.unpack("i", block)[0] * 4096 + {offset % 4096})
    """)
    disk.fail(int(place.stdout), 512)
    find(guest, device)
    (step,) = next_steps(guest)
    assert step["paths"] == [path]
    return step["command"]


@pytest.mark.parametrize(
    ("mkfs", "path", "offset"),
    [
        ("ext4 -b 4096", FILE, MIB // 2),
        ("ext4 -b 4096", FILE, MIB + 512),
        ("xfs", FILE, MIB - 512),
        ("xfs", FILE, MIB),
        ("ext4 -b 4096", PARITY, MIB // 2),
    ],
    ids=["ext4", "ext4-last-block", "xfs", "xfs-last-block", "parity"],
)
def test_the_printed_command_heals_it_and_changes_no_byte(guest, rig, mkfs, path, offset):
    with array(guest, rig, mkfs, as_parity=path == PARITY) as (disk, device):
        before = guest.run(CONTENTS).stdout
        done = paste(guest, plant(guest, disk, device, path, offset))
        assert (done.code, statuses(guest)) == (0, ["healed"]), done
        assert guest.run(CONTENTS).stdout == before


def test_a_file_that_is_newer_than_the_parity_is_left_as_it_is(guest, rig):
    with array(guest, rig, "ext4 -b 4096") as (disk, device):
        guest.run(f"printf newer | dd of={quote(FILE)} conv=notrunc,fsync status=none")
        done = paste(guest, plant(guest, disk, device, FILE, MIB // 2))
        assert (done.code, done.stdout.split()[0]) == (1, "update")
        assert guest.run(f"head -c 5 {quote(FILE)}").stdout == "newer"
