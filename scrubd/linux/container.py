"""What scrubd's container has not been given, and the flag that would give it."""

import os
import re
from collections.abc import Iterator

from scrubd.config.settings import Config
from scrubd.core.container import in_container, mount_flag
from scrubd.linux.block import Block, whole_blocks
from scrubd.linux.mounts import all_mounts, mount_of
from scrubd.linux.sysfs import list_dir, read_text, system_path
from scrubd.linux.zfs import has_pools

_CAPABILITIES = {"SYS_RAWIO": 17, "SYS_PTRACE": 19, "SYS_ADMIN": 21}
NO_SYSFS = (
    "in a container, add `--volume /sys:/sys:ro`, or for podman "
    "`--security-opt unmask=/sys/dev/block`"
)


def has_capability(name: str) -> bool:
    rights = re.search(r"CapEff:\s*(\w+)", read_text("/proc/self/status") or "")
    return bool(rights and int(rights[1], 16) >> _CAPABILITIES[name] & 1)


def device_flag(block: Block) -> str:
    """The host's own name for it may be taken here by another device."""
    name = block.host_path
    is_taken = os.path.lexists(system_path(name)) and not block.is_at(system_path(name))
    return f"`--device {name}:{name.replace('/dev/', '/dev/host-') if is_taken else name}:r`"


def why_no_smart(smart_type: str) -> str | None:
    """smartctl would take the kernel's refusal for a drive that sleeps. SAS needs no right."""
    needed = "SYS_ADMIN" if smart_type.startswith("nvme") else "SYS_RAWIO"
    if not in_container() or smart_type == "scsi" or has_capability(needed):
        return None
    return (
        f"the container may not ask the drive; add `--cap-add {needed}`, which would also let it "
        "send write commands, or set `smart_every: off`"
    )


def _has_hosts_network() -> bool:
    top = system_path("/sys/class/net")
    return any(os.path.exists(f"{top}/{name}/device") for name in list_dir(top))


def lacks(config: Config, *, has_disks: bool) -> Iterator[str]:
    """Yield a warning for each thing without which the container is of no use."""
    if not whole_blocks():
        yield f"/sys lists no disks; {NO_SYSFS}"
    elif not has_disks:
        yield (
            "this container has no disk to scrub; give it each with `--device DISK:/dev/disk1:r`, "
            "and see `scrubd plan` for any that it leaves out"
        )
    if has_pools() and not list_dir(system_path("/run/udev/data")):
        yield (
            "scrubd cannot tell which disks are in a ZFS pool, and so would not leave them alone "
            f"during a resilver; add {mount_flag('/run/udev/data')}"
        )
    address = config.metrics_listen
    if address and re.match(r"127\.|::1$|localhost$", address.host) and not _has_hosts_network():
        yield (
            f"no published port can reach the page, since metrics.listen is {address.host}; "
            f"set it to 0.0.0.0:{address.port}"
        )
    mount = mount_of(os.path.realpath(config.state_dir), all_mounts())
    if mount and (mount.point == "/" or mount.type == "tmpfs"):
        yield (
            f"{config.state_dir} is not a volume, so all progress and findings would be lost with "
            f"the container; add `--volume scrubd-state:{config.state_dir}`"
        )
