"""What is said of SnapRAID, Ceph and ZFS, from configs and labels alone."""

from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.linux.sysfs import ROOT_VARIABLE
from scrubd.linux.volume import Volume
from scrubd.stack import content
from scrubd.stack.answers import Answer
from scrubd.stack.layers.snapraid import read_config, with_fixes
from scrubd.stack.layers.zfs import scrub
from scrubd.stack.location import locate
from scrubd.stack.repair import carry_out, plan_repair
from tests.rigs.discovery import host_fixture  # noqa: F401
from tests.rigs.needs import need_tools

MIB = 1 << 20
FIXTURES = Path(__file__).parents[2] / "fixtures"
DEEP_SCRUB = r"ceph pg ls-by-osd 17 | grep -oE '^[0-9]+\.[0-9a-f]+' | xargs -rn1 ceph pg deep-scrub"
POOL_GUID = 12419330324271751608
ARRAY = """
# data d9 /mnt/old
parity /mnt/p/a.parity,/mnt/q/b.parity
q-parity /mnt/r/parity
content /mnt/d1/content
data d1 /mnt/d1/
disk\td2   /mnt/my disk\r
"""


@pytest.fixture
def snapraid(tmp_path, monkeypatch):
    def read(rules):
        (tmp_path / "etc").mkdir()
        (tmp_path / "etc/snapraid.conf").write_text(ARRAY + rules)
        monkeypatch.setenv(ROOT_VARIABLE, str(tmp_path))
        return read_config()

    return read


def test_snapraids_disks_and_parities_are_named_as_its_commands_take_them(snapraid):
    config = snapraid("")
    assert config.place_of("/mnt/my disk/a/b") == ("d2", "/a/b")
    assert not any(map(config.place_of, ("/mnt/d10/a", "/mnt/old/a", "/mnt/d1/content")))
    assert list(config.parities.values()) == ["parity", "parity", "2-parity"]


@pytest.mark.parametrize(
    ("rules", "protected", "left_out"),
    [
        ("exclude *.tmp", "a.tmp/b", "a/b.tmp"),
        ("exclude tmp/", "a/tmp", "a/tmp/b"),
        ("exclude /tmp/", "a/tmp/b", "tmp/a/b"),
        ("exclude /a/*", "a/b/c", "a/b"),
        ("include /films/", "films/a/b", "music/a"),
        ("include keep.tmp\nexclude *.tmp", "keep.tmp", "other.tmp"),
        ("exclude /a/**/*.tmp", "b/a/c.tmp", "a/c.tmp"),
        ("exclude /a/**/*.tmp", "a/b/c.tmp/d", "a/b/c/d.tmp"),
        ("include /a/**", "a/b/c/d", "b/a/c"),
        ("exclude a**z", "b/a/y", "b/a/y/z"),
        ("exclude cache/thumbs/", "cache/a/thumbs/b", "x/cache/thumbs/a/b"),
        ("exclude logs/*.log", "logs/a/b.log", "x/logs/b.log"),
        ("exclude \\[old\\]*", "old", "[old] film"),
        ("exclude [!a-c]?", "b1", "d1"),
        ("include *.jpg\nexclude tmp/", "a.jpg", "tmp/a.jpg"),
        ("nohidden", "a.b", ".a/b"),
    ],
)
def test_a_file_that_snapraid_leaves_out_is_not_its_to_fix(snapraid, rules, protected, left_out):
    config = snapraid(rules)
    assert config.place_of(f"/mnt/d1/{protected}")
    assert not config.place_of(f"/mnt/d1/{left_out}")


def test_a_folders_own_list_leaves_files_out_from_there_on(snapraid, tmp_path):
    (folder := tmp_path / "d3/work").mkdir(parents=True)
    (folder / ".snapraidignore").write_text("# *.c\n/out.bin\nbuild/\r\n*.tmp\n")
    config = snapraid(f"data d3 {tmp_path}/d3")
    names = [
        "a.tmp",
        "work/a.c",
        "work/b/out.bin",
        "work/out.bin",
        "work/b/build/a",
        "work/b/a.tmp",
    ]
    assert [name for name in names if config.place_of(f"{tmp_path}/d3/{name}")] == names[:3]


@pytest.mark.parametrize(
    ("configs", "program"),
    [
        (["/etc/snapraid.conf"], "snapraid"),
        (["/usr/local/etc/snapraid.conf"], "snapraid -c /usr/local/etc/snapraid.conf"),
        (["/usr/local/etc/snapraid.conf", "/etc/snapraid.conf"], "snapraid -c /etc/snapraid.conf"),
        (["/etc/snapraid/a.conf", "/etc/snapraid/b.conf"], "snapraid -c /etc/snapraid/b.conf"),
    ],
)
def test_snapraid_is_told_which_config_has_the_file(host, configs, program):
    for path in configs:
        host.write(path[1:], ARRAY if path == configs[-1] else "data d1 /mnt/other")
    file = Answer(Extent(0, 512), "ext4", "file", "a", paths=("/mnt/d1/a",))
    (answer,) = with_fixes(Volume("disk", "disk", MIB), [file], in_place=False)
    assert f"<({program} diff)" in answer.command
    assert f"&& {program} fix -N -d d1 -f /a " in answer.command


@pytest.mark.parametrize(
    ("key", "what", "command"),
    [
        (b"whoami", "the Ceph OSD osd.17", DEEP_SCRUB),
        (b"absent", "a device of a Ceph OSD", "ceph-volume lvm list"),
    ],
)
def test_a_ceph_osd_is_named_and_left_to_ceph(tmp_path, key, what, command):
    """The label is as ceph-osd 16.2 wrote it."""
    need_tools("blkid")
    image = tmp_path / "osd"
    label = (FIXTURES / "bluestore.label").read_bytes().replace(b"whoami", key)
    image.write_bytes(label.ljust(2 * MIB, b"\0"))
    bad = [Extent(MIB, MIB + 512)]
    (location,) = locate(str(image), bad)
    assert (location.what, location.next_step("disk").command) == (what, command)
    ((result,),) = (job.preview() for job in plan_repair(str(image), bad))
    assert (result.status, result.command) == ("refused", command)


@pytest.mark.parametrize(
    ("guid", "state", "command"),
    [
        (POOL_GUID, "ONLINE", "scrubd repair disk"),
        (POOL_GUID, "DEGRADED", "zpool status -v 'my tank'"),
        (POOL_GUID + 1, "ONLINE", f"zpool import {POOL_GUID}"),
    ],
)
def test_a_zfs_pool_is_named_by_any_of_its_labels(
    host, tmp_path, monkeypatch, guid, state, command
):
    """The label is as OpenZFS 2.3 wrote it on a member of a mirror. Here it is the last of four."""
    image = tmp_path / "member"
    label = (FIXTURES / "zfs-mirror.label").read_bytes()
    image.write_bytes((bytes(2 * MIB - 240 * 1024) + label).ljust(2 * MIB, b"\0"))
    monkeypatch.setattr(content, "probe", lambda *_: "zfs_member")
    host.write("proc/spl/kstat/zfs/my tank/guid", guid)
    host.write("proc/spl/kstat/zfs/my tank/state", state)
    (location,) = locate(str(image), [Extent(MIB, MIB + 512)])
    assert location.what.startswith("the ZFS pool my tank")
    assert location.next_step("disk").command == command


def test_a_zfs_repair_says_how_to_clear_the_errors_that_zpool_has_counted(
    host, tmp_path, monkeypatch
):
    image = tmp_path / "member"
    label = (FIXTURES / "zfs-mirror.label").read_bytes()
    image.write_bytes((bytes(2 * MIB - 240 * 1024) + label).ljust(2 * MIB, b"\0"))
    monkeypatch.setattr(content, "probe", lambda *_: "zfs_member")
    host.write("proc/spl/kstat/zfs/my tank/guid", POOL_GUID)
    host.write("proc/spl/kstat/zfs/my tank/state", "ONLINE")
    member = scrub.read_label(Volume.at(str(image)))["guid"]
    status = f" state: ONLINE\n scan: scrub repaired 4K in 1s with 0 errors\n {member} ONLINE 3 0 0"
    monkeypatch.setattr(scrub, "_zpool", lambda *_: status)
    (job,) = plan_repair(str(image), [Extent(MIB, MIB + 512)])
    (result,) = carry_out(str(image), job)
    assert result.status == "healed" and result.message.endswith("zpool clear 'my tank'")
