"""Puts into words how much of a disk is protected, and what keeps its parity from being stored."""

from collections.abc import Iterator

from scrubd.advice.wording import local_time
from scrubd.core.container import in_container, mount_flag
from scrubd.core.units import format_size
from scrubd.status import DiskStatus, ParityFileStatus

_WAYS_OUT = {
    "refused": "Mend that, give `parity` another folder, which `scrubd plan` can check, or set "
    "`parity: off` for this disk.",
    "full": "Make room there, or give `parity` another folder.",
    "hung": "Check the disk that holds it, and the kernel's log (dmesg).",
    "damaged": "Check the disk that holds it. The next pass makes anew what was lost.",
}


def percent(share: float) -> str:
    """Round down, so that 100% means all of it."""
    return f"{int(share * 1000) / 10:g}%"


def drop_in(folder: str) -> list[str]:
    """With the `-`, the service starts and scrubs even if the folder's disk has died."""
    if in_container():  # which has no unit
        return []
    path = "-" + folder.replace("%", "%%").replace("\\", "\\\\").replace('"', '\\"')
    is_plain = not any(mark in path for mark in " \t'\"\\")
    return ["[Service]", f"ReadWritePaths={path}" if is_plain else f'ReadWritePaths="{path}"']


def obstacle_text(disk: DiskStatus) -> str:
    """Return the cause and the way out."""
    store = disk.protection.store
    if not (store and store.obstacle):
        return ""
    way_out = _WAYS_OUT.get(store.obstacle.kind, "Make it writable, with root as its owner.")
    if store.obstacle.kind == "unwritable" and store.folder and in_container():
        way_out = f"Root must own it. Give the container {mount_flag(store.folder, '')}."
    elif store.obstacle.kind == "unwritable" and store.folder:
        section, line = drop_in(store.folder)
        way_out = (
            f"Root must own it. Run `systemctl edit scrubd`, add the lines `{section}` and "
            f"`{line}`, and restart the service."
        )
    return f"{store.obstacle.cause}. {way_out}"


def _covers(share: float, as_of: float | None) -> str:
    if not (share and as_of):
        return "none of the disk"
    return f"{percent(share)} of the disk, as it was at {local_time(as_of)} or later"


def _of_store(disk: DiskStatus) -> Iterator[str]:
    if not (store := disk.protection.store):
        return
    yield f"It covers {_covers(store.share, store.as_of)}."
    if store.obstacle:
        waits = store.obstacle.kind == "asleep"
        yield f"It {'waits' if waits else 'cannot be kept up'}: {store.obstacle.cause}."
    if store.waiting_bytes:
        yield f"{format_size(store.waiting_bytes)} was read, and still waits for its parity."
    elif not store.obstacle:
        yield "New data is covered once it has been read."


def _of_file(file: ParityFileStatus) -> str:
    name, when = file.path or "The file", local_time(file.as_of)
    measure = "`scrubd parity check` gives the true share."
    return {
        "kept": f"{name} covers {percent(file.share)} of the disk, as it was at {when}.",
        "written": f"{name} covers at least {percent(file.share)} of the disk, which has been "
        f"written since {when}. {measure}",
        "unknown": f"{name} may cover nothing: the writes to the disk since {when} could not be "
        f"counted. {measure}",
        "missing": f"{name} is not there, so it covers nothing.",
    }[file.state]


def protection_facts(disk: DiskStatus) -> dict[str, str]:
    """Return sentences for a disk's page, by their label."""
    protection, facts = disk.protection, {}
    if protection.signed_share is not None:
        facts["Signatures"] = (
            f"They cover {_covers(protection.signed_share, protection.signed_at)}."
        )
        if disk.verified_share is not None:
            facts["Signatures"] += (
                f" The last pass compared {int(disk.verified_share * 100)}% of the disk with them."
            )
    facts["Parity"] = " ".join(_of_store(disk))
    facts["Parity file"] = " ".join(map(_of_file, protection.files))
    return {label: text for label, text in facts.items() if text}


def protection_brief(disk: DiskStatus) -> str:
    """Return a few words for a list of disks, or none if nothing is to protect this one."""
    protection, parts = disk.protection, []
    for name, share, as_of in (
        ("signatures", protection.signed_share, protection.signed_at),
        ("parity", protection.parity_share, protection.parity_at),
    ):
        if share is not None:
            date = f" as of {local_time(as_of).split()[0]}" if share and as_of else ""
            parts.append(f"{name} {percent(share)}{date}")
    if (store := protection.store) and store.waiting_bytes:
        parts.append(f"{format_size(store.waiting_bytes)} waits")
    elif store and store.obstacle and store.obstacle.kind == "asleep":
        parts.append("waits for its disk to spin up")
    notes = {
        "missing": "file not found",
        "unknown": "file needs a check",
        "written": "written since",
    }
    if not store:
        parts += dict.fromkeys(notes[f.state] for f in protection.files if f.state in notes)
    return ", ".join(parts)
