"""LVM's striped and RAID volumes."""

import pytest

from tests.vm.pasting import find, next_steps, paste, statuses
from tests.vm.stacks import in_guest, stack
from tests.vm.test_repair import scrubd

pytestmark = pytest.mark.vm_full

MIB = 1 << 20
VOLUME = "/dev/mapper/stack-my--data"
IN_SYNC = "dmsetup status stack-my--data | grep -Eq ' striped | A+ ([0-9]+)/\\1 (idle|frozen)'"


def volume(disks, options):
    return f"""
        d=({disks}); vgcreate -q -s 1m stack ${{d[@]}} >&2
        lvcreate -qy -Zn -n my-data {options} stack >&2; echo ${{d[@]}}
    """


@pytest.mark.parametrize(
    ("count", "options", "then"),
    [
        (3, "-i 3", "lvextend -q -l +4 -i 2 stack/my-data"),
        (3, "--type raid0 -i 3", ":"),
        (2, "--type raid1 -m 1", ":"),
        (4, "--type raid10 -i 2", ":"),
        *((4, f"--type {level} -i 3", ":") for level in ("raid4", "raid5", "raid5_n")),
        *((4, f"--type raid5_{layout} -i 3", ":") for layout in ("la", "ra", "rs")),
        *((5, f"--type raid6_{layout} -i 3", ":") for layout in ("zr", "nr", "nc", "n_6")),
        (4, "--type raid5 -i 2", "lvconvert -qy --stripes 3 stack/my-data"),
    ],
)
def test_every_chunk_of_every_disk_is_where_the_kernel_put_it(guest, count, options, then):
    with stack(guest, volume(f"$(disks {count} 12M)", f"-l 6 {options}")) as disks:
        guest.wait_until(IN_SYNC)
        guest.run(then)
        guest.wait_until(IN_SYNC)
        checked, chunks, wrong_repairers = in_guest(
            guest,
            f"""
            from scrubd.core.ranges import RangeSet
            from scrubd.stack.climb import TimeLimit, Volume, climb
            with open({VOLUME!r}, "r+b", buffering=0) as volume:
                chunks = range(0, volume.seek(0, os.SEEK_END), 65536)
                marks = {{at: os.urandom(CELL) for at in chunks}}
                for at, mark in marks.items():
                    os.pwrite(volume.fileno(), mark * (PAGE // CELL), at)
                os.fsync(volume.fileno())
            checked, wrong = set(), 0
            for disk in {disks!r}:
                content = b"".join(read_direct(disk))
                ranges = RangeSet.of(Extent(at, at + 512) for at in range(0, len(content), 65536))
                for trail in climb(Volume.at(disk), ranges, TimeLimit(600), contents=False):
                    last, at = trail.layers[-1], trail.extent.start
                    if last.device == {VOLUME!r} and trail.volume.label == {VOLUME!r}:
                        assert content[at : at + CELL] == marks[at + last.shift_bytes], trail
                        checked.add(at + last.shift_bytes)
                        wrong += bool(trail.repairer) != {"raid" in options.replace("raid0", "")}
            print(json.dumps([len(checked), len(marks), wrong]))
            """,
        )
    assert (checked, wrong_repairers) == (chunks, 0)


def test_the_printed_command_has_lvms_raid_rewrite_the_sector(guest, rig):
    disk = rig(12 * MIB, seed=None, attach=False)
    with (
        guest.plugged(disk.file, "LVMRAID") as device,
        stack(guest, volume(f"$(disk 0 12M) {device}", "-l 8 --type raid1 -m 1")),
    ):
        guest.wait_until(IN_SYNC)
        disk.fail(6 * MIB, 512)
        find(guest, device)
        (step,) = next_steps(guest)
        (refused,) = scrubd(guest, "repair").json()["repairs"]
        assert step["command"] == refused["command"] == "lvchange --syncaction check stack/my-data"
        assert paste(guest, step["command"]).code == 0
        guest.wait_until(IN_SYNC)
        paste(guest, "scrubd errors --recheck")
        assert statuses(guest) == ["healed"]
