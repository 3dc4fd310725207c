"""Battery, arrays, runtime power management, heat, and who else has a disk."""

import time

import pytest

from scrubd.linux import conditions
from scrubd.linux.discovery.inventory import find_disk
from tests.rigs.discovery import config_of, host_fixture  # noqa: F401
from tests.rigs.sysfs_parts import write

ISSUED = "scan issued 8 blocks for tank (2 segs) in 990ms (avg_block_size = 4096)"


def disk_of(block):
    return find_disk(block.path, config_of())


def test_only_the_hosts_own_battery_counts_and_only_off_the_charger(host):
    assert not conditions.on_battery()
    host.battery(discharging=True, name="hidpp_battery_0", scope="Device")
    assert not conditions.on_battery()
    host.battery(discharging=True)
    assert conditions.on_battery()
    host.write("sys/class/power_supply/AC/online", 1)
    assert not conditions.on_battery()


@pytest.mark.parametrize(
    ("action", "degraded", "reason"),
    [
        ("idle", 0, None),
        ("frozen", 0, None),
        ("idle", 1, "md0 is degraded"),
        ("recover", 1, "md0 is rebuilding"),
        ("resync", 0, "md0 is resyncing"),
        ("reshape", 0, "md0 is reshaping"),
        ("check", 0, "md0 is being checked"),
    ],
)
def test_a_busy_array_holds_all_that_shares_its_disks(host, action, degraded, reason):
    member, other = host.sata("sda"), host.sata("sdb")
    beside = member.partition(1)
    array = host.md("md0", [host.dm("dm-0", [member.partition(2)], kind="CRYPT")])
    above = host.dm("dm-1", [array.partition()], label="top")
    array.set("md/sync_action", action).set("md/degraded", degraded)
    for block in (member, beside, array, above):
        assert conditions.array_hold(disk_of(block)) == reason
    assert conditions.array_hold(disk_of(other)) is None


def test_an_array_holds_a_multipath_disk_of_either_kind(host):
    paths = [host.sas(name, serial="Z") for name in ("sda", "sdb")]
    nvme = host.nvme("nvme0n1", paths=2)
    host.md("md0", [host.multipath("dm-0", paths), nvme.partition()]).set("md/degraded", 1)
    assert conditions.array_hold(disk_of(paths[1])) == "md0 is degraded"
    assert conditions.array_hold(disk_of(nvme)) == "md0 is degraded"


@pytest.mark.parametrize(
    ("state", "log", "reason"),
    [
        ("ONLINE", [], None),
        ("DEGRADED", [], "is degraded"),
        ("ONLINE", [(5, ISSUED)], "is being scrubbed or resilvered"),
        ("ONLINE", [(5, "doing scan sync for tank txg 9; bm=0/0/0/0")], "is being scrubbed"),
        ("ONLINE", [(5, ISSUED), (4, "scan issuing complete txg 11 for tank")], None),
        ("ONLINE", [(3600, ISSUED)], None),
        ("ONLINE", [(5, ISSUED.replace("tank", "tank2"))], None),
    ],
)
def test_a_busy_pool_holds_its_disks(host, state, log, reason):
    member, namesake = host.sata("sda"), host.sata("sdb")
    for block, guid in ((member, "17"), (namesake, "18")):
        block.partition().describe(ID_FS_TYPE="zfs_member", ID_FS_LABEL="tank", ID_FS_UUID=guid)
    lines = (
        f"{time.time() - ago_s:.0f}   ff01 dsl_scan.c:4:dsl_scan_sync(): {text}"
        for ago_s, text in log
    )
    for name, text in (("tank/state", state), ("tank/guid", 17), ("dbgmsg", "\n".join(lines))):
        host.write(f"proc/spl/kstat/zfs/{name}", text)
    hold = conditions.array_hold(disk_of(member))
    assert hold.startswith(f"the pool tank {reason}") if reason else hold is None
    assert conditions.array_hold(disk_of(namesake)) is None


def test_members_of_md_zfs_and_a_btrfs_of_several_disks_are_array_members(host):
    blocks = [host.sata(f"sd{letter}") for letter in "abcdef"]
    array = host.md("md0", [blocks[0].partition()])
    blocks[1].partition().describe(ID_FS_TYPE="zfs_member")
    host.mount(blocks[2], "/a", kind="btrfs", others=[blocks[3]])
    host.mount(blocks[4], "/b", kind="btrfs")
    members = [conditions.is_array_member(disk_of(block)) for block in (*blocks, array)]
    assert members == [True] * 4 + [False] * 3


def test_a_disk_is_suspended_when_it_or_its_usb_bridge_is(host):
    sata, usb = host.sata("sda"), host.usb("sdb")
    disks = [disk_of(block) for block in (sata, sata.partition(), usb)]
    assert not any(map(conditions.runtime_suspended, disks))
    sata.runtime_status("suspending")
    write(usb.bridge / "power/runtime_status", "suspended")
    assert all(map(conditions.runtime_suspended, disks))


@pytest.mark.parametrize("kind", ["sata", "nvme"])
def test_the_temperature_is_unknown_without_a_sensor_that_is_safe_to_ask(host, kind):
    block = getattr(host, kind)("sda" if kind == "sata" else "nvme0n1")
    disk = disk_of(block)
    assert conditions.hwmon_celsius(disk) is None
    block.temperature(-273.15)
    assert conditions.hwmon_celsius(disk) is None
    block.temperature(41.85)
    assert conditions.hwmon_celsius(disk) == 41.85
    block.runtime_status("suspended")
    assert conditions.hwmon_celsius(disk) is None


def test_a_folder_is_on_the_disks_under_its_filesystem(host):
    blocks = [host.sata(f"sd{letter}") for letter in "abcdef"]
    host.mount(blocks[0].partition(), "/")
    host.mount(host.dm("dm-0", [host.md("md0", [b.partition() for b in blocks[1:3]])]), "/x/my v")
    host.mount(blocks[3], "/x/b", kind="btrfs", others=[blocks[4]])
    blocks[5].partition().describe(ID_FS_TYPE="zfs_member", ID_FS_LABEL="tank")
    host.mount("tank/state", "/x/z", kind="zfs")
    host.mount(host.loop("loop0", "/x/b/state.img"), "/x/l")

    def under(path):
        return "".join(b.name[-1] for b in blocks if conditions.holds_path(disk_of(b), path))

    paths = ["/x/bb", "/x/my v/not/yet", "/x/b", "/x/z/s", "/x/l/s"]
    assert list(map(under, paths)) == ["a", "bc", "de", "f", "de"]


WRITERS = {
    "a mount": lambda host, part: host.mount(part, "/a"),
    "btrfs": lambda host, part: host.mount(host.sata("sdb"), "/a", kind="btrfs", others=[part]),
    "swap": lambda host, part: host.swap(part),
    "dm": lambda host, part: host.dm("dm-0", [part]),
    "md": lambda host, part: host.md("md0", [part]),
    "a loop device": lambda host, part: host.loop("loop0", "/dev/sda1"),
    "a mount out of sight": lambda host, part: host.write("sys/fs/xfs/sda1/stats", ""),
    "a pool": lambda host, part: (
        part.describe(ID_FS_TYPE="zfs_member", ID_FS_LABEL="tank"),
        host.write("proc/spl/kstat/zfs/tank/state", "ONLINE"),
    ),
    "doubt": lambda host, part: (host.root / "proc/self/mountinfo").unlink(),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_disk_is_in_use_for_writing_through_any_partition(host, writer):
    block = host.sata("sda")
    part, disk = block.partition(), disk_of(block)
    assert not conditions.in_use_for_writing(disk)
    WRITERS[writer](host, part)
    assert conditions.in_use_for_writing(disk)


def test_read_only_users_and_a_multipath_map_do_not_write(host):
    block = host.sas("sda")
    volume = host.dm("dm-1", [host.multipath("dm-0", [block])], kind="CRYPT").set("ro", 1)
    host.mount(volume, "/a", options="ro,errors=remount-ro")
    assert not conditions.in_use_for_writing(disk_of(block))


def test_hd_idle_is_seen_among_the_processes(host):
    host.process("hd-idle-helper")
    assert not conditions.hd_idle_running()
    host.process("hd-idle")
    assert conditions.hd_idle_running()


def test_a_disk_that_is_gone_and_an_image_get_the_careful_answers(host, tmp_path):
    block = host.sata("sda")
    (tmp_path / "image").write_bytes(bytes(512))
    disks = [disk_of(block), find_disk(str(tmp_path / "image"), config_of())]
    block.remove()
    for disk in disks:
        assert conditions.in_use_for_writing(disk)
        assert conditions.array_hold(disk) is conditions.hwmon_celsius(disk) is None
        assert not conditions.runtime_suspended(disk)
        assert not conditions.holds_path(disk, "/var")
