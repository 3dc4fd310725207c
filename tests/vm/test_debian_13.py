"""The newer Debian, with its kernel, its Python and its libraries."""

import pytest

from tests.vm.stacks import MOUNT, in_guest, stack

pytestmark = pytest.mark.vm_full

MIB = 1 << 20


def test_a_scan_finds_the_planted_sector(debian_13, rig):
    assert debian_13.run("cat /etc/debian_version").stdout.startswith("13")
    disk = rig(8 * MIB, attach=False)
    with debian_13.plugged(disk.file, "NEWER") as device:
        disk.fail(5 * MIB, 512)
        done = debian_13.run(f"scrubd scan {device} --json", check=False)
    (scanned,) = done.json()["disks"]
    assert done.code == 3
    assert [(e["offset_bytes"], e["length_bytes"]) for e in scanned["unreadable"]] == [
        (5 * MIB, 512)
    ]


def test_files_are_named_on_an_ntfs_that_the_kernel_has_mounted(debian_13):
    script = f"d=$(disk 0 16M); mkntfs -qQ $d >&2; mount -m -t ntfs3 $d {MOUNT}; echo $d"
    with stack(debian_13, script) as (device,):
        seen = in_guest(
            debian_13,
            f"""
            populate({MOUNT!r}, 6 * MIB, paint=False)
            print(json.dumps(verify_by_content({device!r}, {MOUNT!r}, sample({device!r}, 400))))
            """,
        )
    assert seen.keys() == {"file", "free", "metadata"}
