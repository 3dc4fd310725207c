"""Words a place that a virtual machine uses, or that thin volumes share."""

from scrubd.core.sites import DamageSite, NextStep
from scrubd.core.text import first_few

_NAMES_MAX = 3


def with_sharers(what: str, site: DamageSite) -> str:
    if not (others := site.thin.volumes[1:] if site.thin else ()):
        return what
    return f"{what} (shared with {first_few(others, _NAMES_MAX)})"


def places_json(site: DamageSite) -> dict[str, object]:
    found: dict[str, object] = {}
    start_bytes = site.extent.start
    if thin := site.thin:
        offset_bytes = start_bytes + thin.shift_bytes
        found["thin"] = {"volumes": list(thin.volumes), "offset_bytes": offset_bytes}
    if guest := site.guest:
        found["guest"] = {
            "machine": guest.machine,
            "disk": guest.disk,
            "offset_bytes": None if guest.shift_bytes is None else start_bytes + guest.shift_bytes,
            "command": command_in_guest(site),
        }
    return found


def command_in_guest(site: DamageSite) -> str | None:
    """Only the machine knows what it calls the disk."""
    if not site.guest or site.guest.shift_bytes is None:
        return None
    start_bytes = site.extent.start + site.guest.shift_bytes
    return f"scrubd locate GUEST_DISK {start_bytes} --length {site.extent.length}"


def step_in_guest(site: DamageSite, disk: str) -> NextStep:
    """It has no command, since one that is pasted would run on the host."""
    guest, command = site.guest, command_in_guest(site)
    if not guest:
        return NextStep(site.advice or "")
    if not guest.machine:
        return NextStep(f"{site.advice}. Inside such a machine, {command} names the file")
    if not guest.is_seen:
        way = "It is in a snapshot or in saved state, which the machine does not see as a disk"
        return NextStep(
            f"{site.advice}. {way}: remove that if you can do without it, and ask again"
        )
    its_disk = f"its disk {guest.disk}" if guest.disk else "that disk"
    if command:
        look = f"Inside the machine, {command} names the file, with {its_disk} for GUEST_DISK"
    else:
        look = f"Inside the machine, scrubd verify of {its_disk} finds the place, if it sees it"
    if site.status == "weak":
        way = "Copy that file now, while it can still be read"
    elif site.status == "corrupt":
        way = f"Restore that file there, and then run scrubd errors {disk} --ack here"
    elif site.thin and site.thin.is_shared:
        way = (
            "The machine cannot rewrite a block that has been in a snapshot. So put a copy of the "
            f"file in its place there, shut the machine down, and then run scrubd-mend {disk} "
            f"--zero --lose-data --at {site.extent.start} here"
        )
    else:
        way = f"Mend it there, and then run scrubd errors {disk} --recheck here"
    return NextStep(f"{site.advice}. {look}. {way}")
