"""Each layer, and all of them stacked, against the truth that damaging the sectors gives."""

import pytest

from tests.vm.stacks import ARRAY, FOLDER, MOUNT, assert_opened_only_to_read, in_guest, stack

full = pytest.mark.vm_full


def case(name, script, expected, *marks, mirrors=()):
    """`script` mounts a filesystem, and sets `d` to the disks and `top` to its device."""
    return pytest.param(script, expected, mirrors, id=name, marks=marks)


def on_array(options, count, size="16M"):
    return f"d=($(disks {count} {size})); top=$(array '{options}' ${{d[@]}}); ext4 $top"


EVERYTHING = """
    d=($(disks 3 20M)); parts=$(for one in ${d[@]}; do partition gpt $one; done)
    top=$(lvm_in_two_pieces $(luks $(array '-l 5 -c 64' $parts)) 24); ext4 $top
"""
CASES = [
    case(
        "partition-raid5-luks-lvm-ext4",
        EVERYTHING,
        ["partition free", "md metadata", "md redundancy", "luks metadata", "lvm free"],
    ),
    case("raid0", on_array("-l 0 -c 64", 3, "12M"), ["md metadata"], full),
    case("raid1", on_array("-l 1", 2, "32M"), ["md metadata"], full, mirrors=[0]),
    case("raid6", on_array("-l 6 -c 32", 5, "12M"), ["md redundancy"], full),
    case("raid10", on_array("-l 10 -c 64", 4), ["md metadata"], mirrors=[0]),
    case("raid5", on_array("-l 5", 4, "12M"), ["md redundancy"], full),
    case("raid1-superblock-at-end", on_array("-l 1 -e 1.0", 2, "32M"), [], full, mirrors=[0]),
    case("raid10-far", on_array("-l 10 -p f2 -c 64", 5), [], full, mirrors=[0, 2]),
    case("raid10-offset", on_array("-l 10 -p o2 -c 64", 4), [], full, mirrors=[0, 2]),
    case(
        "mbr-lvm",
        "d=($(disks 2 36M)); top=$(lvm_in_two_pieces $(partition dos ${d[1]}) 28); ext4 $top",
        ["lvm free", "lvm metadata"],
        full,
    ),
    case("luks", "d=($(disks 2 32M)); top=$(luks ${d[1]}); ext4 $top", ["luks metadata"], full),
    case(
        "luks-raid0-partition",
        # Under LUKS, what was never written is noise, which no one could show to be unused.
        """d=($(disks 2 18M)); plain=$(luks ${d[1]}); blkdiscard -fz $plain >&2
        top=$(partition gpt $(array '-l 0 -c 64' ${d[0]} $plain)); ext4 $top""",
        ["luks metadata", "md metadata"],
        full,
    ),
    case(
        "multipath",
        """d=($(disks 2 32M)); top=/dev/mapper/stack-paths; modprobe -a dm-multipath dm-round-robin
        dmsetup create stack-paths --table "0 65536 multipath 0 0 1 1 round-robin 0 1 1 ${d[1]} 1"
        ext4 $top""",
        [],
        full,
    ),
    *(
        case(
            f"raid5-{name}",
            f"""d=($(disks 3 160M)); top=$(array '-l 5 -c 64' ${{d[@]}})
            {make} $top >&2; mkdir -p {MOUNT}; mount {options} $top {MOUNT}""",
            ["md redundancy"],
            full,
        )
        for name, make, options in (
            ("xfs", "mkfs.xfs -qK -m rmapbt=0", ""),
            ("xfs-rmapbt", "mkfs.xfs -qK -m rmapbt=1", ""),
            ("btrfs", "mkfs.btrfs -qK", "-o nodatasum"),
        )
    ),
]


@pytest.mark.parametrize(("script", "expected", "mirrors"), CASES)
def test_locate_names_the_file_that_damage_changes(guest, script, expected, mirrors):
    with stack(guest, script + "\necho $top ${d[@]}") as (top, *disks):
        # Without its mirrors, the array has to read the damaged copy.
        drop = f"mdadm -q {ARRAY} --fail " + " ".join(disks[n] for n in mirrors) if mirrors else ":"
        is_large = "160M" in script
        seen = in_guest(
            guest,
            f"""
            populate({MOUNT!r}, {60 if is_large else 10} * MIB, paint={not is_large})
            assert os.system("mount -o remount,ro {MOUNT}") == 0
            disk = {disks[1]!r}
            drop = lambda: os.system({drop!r})
            seen = verify(disk, disk, {top!r}, {MOUNT!r}, sample(disk, 400), drop)
            print(json.dumps(seen))
            """,
        )
    assert min(seen[kind] for kind in ("file", "free", "metadata")) >= 10, seen
    assert set(expected) <= set(seen), seen


PARITY_LAYOUTS = ["la", "ra", "ls", "rs", "parity-first", "parity-last"]
RAID6_LAYOUTS = [
    *PARITY_LAYOUTS,
    *(f"ddf-{name}" for name in ("zero-restart", "N-restart", "N-continue")),
    *(f"{side}-{order}-6" for side in ("left", "right") for order in ("symmetric", "asymmetric")),
    "parity-first-6",
]
LAYOUTS = [
    ("-l 4", [4] * 4),
    *((f"-l 5 -p {name}", [4] * 4) for name in PARITY_LAYOUTS),
    *((f"-l 6 -p {name}", [4] * 5) for name in RAID6_LAYOUTS),
    *(
        (f"-l 10 -p {name}", [4] * n)
        for name in ("n2", "n3", "f2", "f3", "o2", "o3")
        for n in (4, 5)
    ),
    *((f"-l 0 -p {name}", [5, 3.07, 6, 4, 6]) for name in ("original", "alternate")),
]


@full
@pytest.mark.parametrize(("options", "sizes_mib"), LAYOUTS, ids=lambda value: str(value))
def test_every_chunk_of_every_member_is_where_the_kernel_put_it(guest, options, sizes_mib):
    made = " ".join(f"$(disk {n} {int(size * 1024)}K)" for n, size in enumerate(sizes_mib))
    with stack(guest, f"""d="{made}"; array '{options} -c 64' $d; echo $d""") as (_, *members):
        checked = in_guest(
            guest,
            f"""
            import hashlib
            with open({ARRAY!r}, "r+b", buffering=0) as array:
                chunks = range(0, array.seek(0, os.SEEK_END), 65536)
                marks = {{hashlib.md5(b"%d" % at).digest(): at for at in chunks}}
                for mark, at in marks.items():
                    os.pwrite(array.fileno(), mark * (PAGE // CELL), at)
                os.fsync(array.fileno())
            checked = 0
            for member in {members!r}:
                content = b"".join(read_direct(member))
                for at, answer in located(member, range(0, len(content) - 511, 65536)).items():
                    layer = answer.trail.layers[0]
                    found = at + layer.shift_bytes if layer.device == {ARRAY!r} else None
                    assert found == marks.get(content[at : at + CELL]), (member, at, answer)
                    checked += found is not None
            print(json.dumps([checked, len(marks)]))
            """,
        )
    assert checked[0] >= checked[1] > 0


@full
def test_the_tools_open_nothing_but_the_stack_and_only_to_read(guest):
    with stack(guest, EVERYTHING + "echo ${d[@]}") as disks:
        trace = f"strace -fqq -z -y -e trace=/^open -e signal=none -o {FOLDER}/trace"
        guest.run(f"{trace} scrubd locate {disks[1]} 0 --length 20MiB")
        opened = assert_opened_only_to_read(guest, f"{FOLDER}/trace")
        named = guest.python(f"""
            from scrubd.stack.reach import Extent, disks_read
            print(*sorted(disks_read({disks[1]!r}, [Extent(9 << 20, 10 << 20)])))
        """)
    assert {device for device in opened if not device.startswith("/dev/dm-")} == {disks[1]}
    assert len(opened) == 3  # lvm has looked at the physical volume, and debugfs at the logical
    assert named.stdout.split() == sorted(disks)
