"""Finding arrays and their redundancy on a made-up host."""

import shutil

import pytest

from scrubd.linux import arrays
from scrubd.linux.arrays import find_arrays
from tests.rigs.needs import REPOSITORY
from tests.rigs.sysfs import Host

# A raidz2 on four files, as OpenZFS 2.3's ztest wrote it.
CACHE = REPOSITORY / "tests/fixtures/zpool.cache"


@pytest.fixture
def host(tmp_path, monkeypatch):
    return Host(tmp_path / "host").enter(monkeypatch)


def disks(host, letters):
    return [host.sata(f"sd{letter}") for letter in letters]


def shape(array):
    """Return each group as its members' last letters, with - for none, and what it tolerates."""
    return [
        ("".join(m.rests_on[0][-1] if m.rests_on else "-" for m in group.members), group.tolerates)
        for group in array.groups
    ]


@pytest.mark.parametrize(
    ("level", "layout", "groups"),
    [
        ("raid0", 0, [("abcd", 0)]),
        ("raid1", 0, [("abcd", 3)]),
        ("raid6", 2, [("abcd", 2)]),
        ("raid10", 0x102, [("ab", 1), ("cd", 1)]),
        ("raid10", 0x201, [("ab", 1), ("ad", 1), ("bc", 1), ("cd", 1)]),
    ],
)
def test_md_levels(host, level, layout, groups):
    members = [disk.partition() for disk in disks(host, "abcd")]
    host.md("md0", members, level=level).set("md/layout", layout)
    assert list(map(shape, find_arrays())) == [groups]


def test_an_md_member_that_is_faulty_or_being_rebuilt_is_no_redundancy(host):
    first, *others = disks(host, "abcd")
    array = host.md("md0", [host.dm("dm-0", [first], label="crypt"), *others], level="raid6")
    array.set("md/dev-sdb/state", "faulty")
    array.set("md/dev-sdc/state", "spare")
    (found,) = find_arrays()
    assert shape(found) == [("a--d", 2)]
    commands = [member.replace_command for member in found.groups[0].members]
    assert commands[0].endswith("md0 --add NEW --replace /dev/mapper/crypt --with NEW")
    assert commands[1].endswith("md0 --add NEW") and commands[2] is None


def test_the_weakest_profile_of_a_btrfs_counts(host):
    first, second, lone = disks(host, "abc")
    host.mount(first, "/srv/my data", kind="btrfs", others=[second])
    (folder,) = (host.root / "sys/fs/btrfs").iterdir()
    host.mount(lone, "/lone", kind="btrfs")
    for name in ("allocation/data/raid1/x", "allocation/metadata/raid1c3/x", "devinfo/3/missing"):
        host.write(folder / name, 1)
    (found,) = find_arrays()
    assert (found.kind, shape(found)) == ("btrfs raid1", [("ab-", 1)])
    assert found.groups[0].members[2].replace_command == "btrfs replace start 3 NEW '/srv/my data'"


def test_a_pool_is_read_from_its_cache_file_and_may_be_degraded_since(host):
    host.write("proc/spl/kstat/zfs/ztest/state", "ONLINE")
    assert shape(find_arrays()[0]) == []
    (host.root / "etc/zfs").mkdir(parents=True)
    shutil.copy(CACHE, host.root / "etc/zfs")
    assert (find_arrays()[0].kind, shape(find_arrays()[0])) == ("zfs raidz2", [("aaaa", 2)])
    host.write("proc/spl/kstat/zfs/ztest/state", "DEGRADED")
    assert shape(find_arrays()[0]) == [("aaaa-", 2)]


def test_a_cut_cache_file_gives_no_layout(host):
    host.write("proc/spl/kstat/zfs/ztest/state", "ONLINE")
    (host.root / "etc/zfs").mkdir(parents=True)
    (host.root / "etc/zfs/zpool.cache").write_bytes(CACHE.read_bytes()[:1500])
    assert shape(find_arrays()[0]) == []


def test_a_pool_of_mirrors_with_a_spare_in_use_and_a_log(host, monkeypatch):
    a, b, c, d, e = ({"type": "disk", "path": f"/dev/{x.name}"} for x in disks(host, "abcde"))
    spare = {"type": "spare", "children": [b | {"faulted": 1}, c]}
    gone = {"type": "disk", "path": "/dev/sdz"}
    vdevs = [{"type": "mirror", "children": pair} for pair in ([a, spare], [d, gone])]
    pools = {"tank": {"vdev_tree": {"children": [*vdevs, e | {"is_log": 1}]}}}
    monkeypatch.setattr(arrays, "cached_pools", lambda: pools)
    host.write("proc/spl/kstat/zfs/tank/state", "DEGRADED")
    assert shape(find_arrays()[0]) == [("ac", 1), ("d-", 1)]
