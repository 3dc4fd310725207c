"""What else is going on round a disk: power, heat, arrays and mounts. Nothing here raises."""

import glob
import os

from scrubd.core.container import in_container
from scrubd.core.text import shell_word
from scrubd.linux.block import Block, host_block, reach
from scrubd.linux.discovery.mount_points import blocks_of, btrfs_members, zfs_pool
from scrubd.linux.disk import Disk
from scrubd.linux.mounts import all_mounts, mount_of, swap_paths
from scrubd.linux.programs import Program, programs_using
from scrubd.linux.sysfs import list_dir, read_int, read_text, system_path
from scrubd.linux.zfs import is_scanning, pool_state
from scrubd.policy.power.heat import is_temperature

_MD_ACTIONS = {
    "recover": "is rebuilding",
    "resync": "is resyncing",
    "reshape": "is reshaping",
    "check": "is being checked",
    "repair": "is being repaired",
}
_UNSEEN = "a container cannot see whether the host uses it, so look there with lsblk and fuser"
_ZFS_UNSOUND = ("DEGRADED", "FAULTED", "SUSPENDED", "UNAVAIL")


def on_battery() -> bool:
    """Say whether the host itself runs on a battery. A mouse's has the scope Device."""
    top = system_path("/sys/class/power_supply")
    discharging = False
    for supply in (f"{top}/{name}" for name in list_dir(top)):
        if read_text(f"{supply}/scope") == "Device":
            continue
        if read_text(f"{supply}/type") in ("Battery", "UPS"):
            discharging |= read_text(f"{supply}/status") == "Discharging"
        elif read_int(f"{supply}/online"):
            return False
    return discharging


def hd_idle_running() -> bool:
    top = system_path("/proc")
    return any(
        read_text(f"{top}/{pid}/comm") == "hd-idle" for pid in list_dir(top) if pid.isdigit()
    )


def runtime_suspended(disk: Disk) -> bool:
    """Say whether the kernel has suspended the disk, so that any command would wake it."""
    if disk.sysfs_dir is None:
        return False
    whole = Block(disk.sysfs_dir).whole
    # SD and eMMC cards are suspended after 3 s by default, and resuming one wears nothing.
    if whole.name.startswith("mmcblk"):
        return False
    return any(
        read_text(f"{folder}/power/runtime_status") in ("suspended", "suspending")
        for folder in (f"{whole.folder}/device", whole.usb_dir)
        if folder
    )


def hwmon_celsius(disk: Disk) -> float | None:
    """Ask only of a disk that is awake: the kernel gets the answer by sending it a command."""
    if runtime_suspended(disk):
        return None
    for folder in disk.stat_dirs:
        # drivetemp, then NVMe, then NVMe on older kernels
        for sensor in ("hwmon/hwmon*", "hwmon[0-9]*", "device/hwmon/hwmon*"):
            for path in glob.glob(f"{glob.escape(folder)}/device/{sensor}/temp1_input"):
                celsius = (read_int(path) or 0) / 1000
                if is_temperature(celsius):
                    return celsius
    return None


def _wholes(disk: Disk) -> list[Block]:
    own = [Block(disk.sysfs_dir).whole] if disk.sysfs_dir else []
    return own + [Block(folder) for folder in disk.stat_dirs]


def _above(blocks: list[Block]) -> list[Block]:
    return reach(blocks, lambda block: block.partitions + block.holders)


def array_hold(disk: Disk) -> str | None:
    """Return why an md array, a ZFS pool or a thin pool wants the disk left alone, if one does."""
    if suspended := suspended_pool(disk):
        return suspended
    wholes = _wholes(disk)
    below = reach(wholes, lambda block: [block.whole, *block.slaves])
    for block in _above(wholes) + below:
        if hold := _pool_hold(block):
            return hold
        if not block.name.startswith("md"):
            continue
        if action := _MD_ACTIONS.get(block.text("md/sync_action")):
            return f"{block.name} {action}"
        if block.integer("md/degraded"):
            return f"{block.name} is degraded"
    return None


def suspended_pool(disk: Disk) -> str | None:
    """Tell of a thin pool of LVM on it that a killed scrubd-mend may have left suspended."""
    for block in _above(_wholes(disk)):
        if block.integer("dm/suspended") and block.text("dm/uuid").endswith(("-tpool", "-pool")):
            return (
                "a thin pool on it is suspended, so its volumes hang. If neither LVM nor "
                f"scrubd-mend is at work, run: dmsetup resume {shell_word(block.text('dm/name'))}"
            )
    return None


def _pool_hold(block: Block) -> str | None:
    pool = zfs_pool(block)
    if not pool or not (state := pool_state(pool, block.udev_value("ID_FS_UUID"))):
        return None
    if is_scanning(pool):
        return f"the pool {pool} is being scrubbed or resilvered"
    return f"the pool {pool} is {state.lower()}" if state in _ZFS_UNSOUND else None


def is_array_member(disk: Disk) -> bool:
    """Say whether md, ZFS or a btrfs of several devices has the disk."""
    wholes = _wholes(disk)
    return any(
        (block.name.startswith("md") and block.whole not in wholes)
        or block.udev_value("ID_FS_TYPE") in ("linux_raid_member", "zfs_member")
        or len(btrfs_members(block)) > 1
        for block in _above(wholes)
    )


def holds_path(disk: Disk, path: str) -> bool:
    """Say whether writing at `path`, which need not exist yet, writes to this disk."""
    mounts = all_mounts()
    mount = mount_of(os.path.realpath(path), mounts)
    if mount is None:
        return False
    wholes = _wholes(disk)
    if mount.type == "zfs":
        return mount.source.partition("/")[0] in map(zfs_pool, _above(wholes))

    def down(block: Block) -> list[Block]:
        file = block.backing_file
        outer = mount_of(os.path.realpath(file), mounts) if file else None
        return [block.whole, *block.slaves, *(blocks_of(outer) if outer else [])]

    return any(b in wholes or b.backing_file == disk.path for b in reach(blocks_of(mount), down))


def in_use_for_writing(disk: Disk) -> bool:
    """Say whether something has the disk in a way that lets it write. In doubt, it has."""
    wholes, mounts = _wholes(disk), all_mounts()
    if in_container() or not mounts or not wholes or not os.path.isdir(wholes[0].folder):
        return True  # that includes an image file, which any program may have open
    stack = _above(wholes)
    mounted = {block: mount.writable for mount in mounts for block in blocks_of(mount)}
    writers = [host_block(path) for path in swap_paths()]
    writers += [below for loop, below in _loops() if loop.integer("ro") != 1]
    for block in stack:
        stacked = block.whole not in wholes and not block.is_multipath_map
        if (stacked and block.integer("ro") != 1) or block in writers:
            return True
        if mounted.get(block, is_mounted_anywhere(block)):
            return True
    return False


def why_in_use(disk: Disk, *, daemon_pid: int | None = None) -> str | None:
    """Return what would lose the disk if it were unplugged, if anything would."""
    unseen = _UNSEEN if in_container() else None
    if not (wholes := _wholes(disk)):
        return _open_in(programs_using((), [disk.path]), daemon_pid) or unseen
    stack = _above(wholes)
    for mount in all_mounts():
        if any(block in stack for block in blocks_of(mount)):
            return f"it is mounted at {mount.point}"
    for block in stack:
        if block.whole not in wholes and not block.is_multipath_map:
            return f"it is part of {block.name}"
    for loop, below in _loops():
        if below in stack:
            return f"{loop.name} is set up on it"
    if held := _open_in(programs_using({block.number for block in stack}), daemon_pid):
        return held
    return unseen or (
        "it is in use, as swap or by a pool or a container" if in_use_for_writing(disk) else None
    )


def _loops() -> list[tuple[Block, Block | None]]:
    """Return each loop device that is set up, and the device under it if that is no file."""
    loops = map(Block, glob.glob(glob.escape(system_path("/sys/block")) + "/loop*"))
    return [(loop, host_block(loop.backing_file)) for loop in loops if loop.backing_file]


def _open_in(programs: list[Program], daemon_pid: int | None) -> str | None:
    """The daemon and its tools only read, and expect disks to go."""
    others = [p for p in programs if daemon_pid not in (p.pid, p.parent_pid)]
    others = [p for p in others if p.writes or not p.is_run_by(r"scrubd\.daemon\.[a-z_]+")]
    if not others:
        return None
    more = f", and in {len(others) - 1:,} more" if others[1:] else ""
    return f"it is open in {others[0]}{more}"


def is_mounted_anywhere(block: Block) -> bool:
    """This also finds a ZFS pool, or a mount in a namespace other than this one."""
    signs = [f"/sys/fs/{kind}/{block.name}" for kind in ("ext4", "xfs", "f2fs")]
    if pool := zfs_pool(block):
        signs.append(f"/proc/spl/kstat/zfs/{pool}")
    return any(os.path.exists(system_path(sign)) for sign in signs) or bool(btrfs_members(block))
