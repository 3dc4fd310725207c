"""Words what lies at a place, and its next step: by a second copy, by parity, or with neither."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from scrubd.advice import whole_files
from scrubd.advice.guests import places_json, step_in_guest, with_sharers
from scrubd.advice.wording import local_time
from scrubd.core.sites import Comeback, DamageSite, NextStep, Protection, SecondCopy, WalkedMount
from scrubd.core.text import counted, shell_word
from scrubd.core.units import format_time
from scrubd.linux.sysfs import read_text

_USUAL_ADVICE = {
    "file": "restore it from a backup",
    "metadata": "back up what the disk holds",
    "free": "no data is lost, and the drive mends the sector when it is next written",
    "redundancy": "no data is lost",
    "unknown": "reading every file shows which one fails",
}
_WEAK_ADVICE = dict.fromkeys(("metadata", "unknown"), "back up what the disk holds") | {
    "file": "copy it now, while it can still be read",
    "free": "no data is at risk",
    "redundancy": "no data is at risk",
}
_FATES = {
    "overwritten": "another program seems to have written over its bad sector, so restore it "
    "from a backup",
    "moved": "another program has replaced its bad sector, as e2fsck -l does with wrong bytes, so "
    "restore it from a backup",
    "cleared": "another program, such as e2fsck, seems to have written over it, so files may be "
    "gone. Once e2fsck -f has run, compare the filesystem with a backup",
}
_FOR_FOLDER = (
    "its files are whole, but a check of the filesystem would move them to lost+found without "
    "their names. So run scrubd-mend first, before you unmount it, and with --from if you have a "
    "backup"
)
_IN_POOL = (
    "Do not fill the filesystem to hasten a rewrite, since that could fill the thin pool. If "
    "fstrim hands the block back to the pool, scrubd-mend can clear it there"
)
_NO_LONGER_USED = (
    "it reads, and no file uses it now. Once any file that lay there is restored, scrubd errors "
    "--ack ends the finding"
)
ENDING_BY_COPY = (
    "To end the finding, put the copy in the file's place and delete the damaged one; scrubd "
    "status then gives the last step"
)
_PARTS = {"metadata": "metadata", "free": "free space", "redundancy": "parity"}
SignReader = Callable[[str], str | None]


def signs_hold(site: DamageSite, read: SignReader = read_text) -> bool:
    """Say whether its devices are still those that were searched. This reads no disk."""
    return all(read(path) == text for path, text in site.signs)


def without_devices(kind: str, paths: Sequence[str], layer: str = "device") -> str:
    if kind == "file" and paths:
        return paths[0]
    where = "this disk" if layer == "device" else f"the {layer} on this disk"
    return f"{_PARTS.get(kind, 'an unknown part')} of {where}"


def as_of_now(
    site: DamageSite, disk: str, *, attached: bool, read: SignReader = read_text
) -> DamageSite:
    """Return it without the devices and the steps that may no longer be right."""
    if attached and not site.doubt and signs_hold(site, read):
        return site
    what = without_devices(site.kind, site.all_paths, site.layers[-1].type)
    if site.kind == "file" and site.doubt:
        what = f"the file that was called {what}"
    when = "" if attached else " once the disk is attached"
    return replace(
        site,
        what=what,
        advice=f"scrubd locate gives the next step{when}",
        command=f"scrubd locate {shell_word(disk)}",
        doubt=site.doubt or "not_found",
        old_summary=None,
    )


def what_lies_at(site: DamageSite) -> str:
    others = 0 if site.old_summary else len(site.all_paths) - 1
    what = f"{site.what} (and {counted(others, 'other name')})" if others > 0 else site.what
    return with_sharers(what, site)


def summary(site: DamageSite) -> str:
    """One sentence for a sector known to be bad. File names in it are raw."""
    if site.old_summary:
        return site.old_summary
    what, advice = what_lies_at(site), next_step(site, "DISK").advice
    if site.sites_in_all:
        advice += f" (scrubd locate lists {site.sites_in_all} places in all)"
    if site.status == "weak":
        return f"the weak place is in {what}: {advice}"
    if site.kind == "file" and site.second_copy is None:
        return f"{what} {'may be' if site.one_of_several else 'is'} damaged: {advice}"
    return f"the sector is in {what}: {advice}"


def site_json(site: DamageSite, disk: str) -> dict[str, Any]:
    step = next_step(site, disk)
    is_whole = site.status == "unreadable" and site.second_copy and not site.second_copy.degraded
    rare = {
        "other_files": list(site.other_files),
        "former_paths": list(site.former_paths),
        "redundant": bool(is_whole),
        "outdated": bool(site.doubt),
        "needs": step.needs,
    }
    return {
        "disk": disk,
        **site.extent.to_json(),
        "layers": [
            {
                "type": layer.type,
                "detail": layer.detail,
                "device": layer.device,
                "offset_bytes": site.extent.start + layer.shift_bytes,
            }
            for layer in site.layers
        ],
        "kind": site.kind,
        "what": what_lies_at(site),
        "paths": site.all_paths,
        "unmounted_paths": list(site.unmounted_paths),
        "advice": step.advice,
        "command": step.command,
        "summary": summary(site),
        **_comeback_json(site),
        **places_json(site),
    } | {key: value for key, value in rare.items() if value}


def _comeback_json(site: DamageSite) -> dict[str, Any]:
    if not site.comeback or site.doubt:
        return {}
    as_of_s, is_present, _ = site.comeback
    return {"rebuilt": {"as_of": format_time(as_of_s), "proven": is_present}}


def next_step(site: DamageSite, disk: str) -> NextStep:
    """`disk` is how a command is to name the disk."""
    name = shell_word(disk)
    if site.trap:
        return NextStep("reading it resets or hangs the drive, so replace the disk")
    if site.comeback and not site.doubt and (site.comeback.is_present or not site.parity):
        return _with_comeback(site, site.comeback, name)
    if site.fate:
        may_copy = site.kind == "file" and not site.doubt
        return _by_copy(site, _FATES[site.fate]) if may_copy else NextStep(_FATES[site.fate])
    if site.advice and (site.doubt or site.old_summary):
        return NextStep(site.advice, site.command)
    if site.second_copy and site.status != "weak":
        return _with_redundancy(site, site.second_copy, name)
    if site.in_use and site.advice:
        return step_in_guest(site, name)
    if not site.parity or site.status == "weak":
        return _without_redundancy(site, name)
    advice, command, needs = _without_redundancy(site, name)
    if site.parity.missing:
        advice += f". Its parity file {site.parity.path} is not there now"
        return NextStep(advice, command, needs)
    step = _with_parity(site.parity, site.status, name)
    if site.status != "corrupt" or site.kind == "free":
        return step
    otherwise = f"{advice}, with `{command}`" if command else advice
    return step._replace(advice=f"{step.advice}. If not, {otherwise}")


def _with_comeback(site: DamageSite, comeback: Comeback, disk: str) -> NextStep:
    rebuilt, mend = (
        "it can be had back, since scrubd has rebuilt it from parity",
        f"scrubd-mend {disk}",
    )
    if comeback.in_place:
        advice = rebuilt + ". Unmount the disk first" * (site.kind != "file")
        return NextStep(advice, mend, "parity")
    copy = f"{mend} --to FOLDER"
    if comeback.is_present:
        advice = f"{rebuilt}. Name a folder on another disk for the repaired copy"
        return NextStep(advice, copy, "parity")
    how = ", by --from BACKUP_FOLDER in place of --to" * (site.mendable and site.takes_writes)
    return NextStep(
        f"restore it from a backup{how}. With none, parity gives a copy with the damaged part as "
        f"it was on {local_time(comeback.as_of_s)}, which may not be its latest",
        copy,
        "parity",
    )


def _with_redundancy(site: DamageSite, copy: SecondCopy, disk: str) -> NextStep:
    holder = copy.holder
    if copy.degraded and copy.if_degraded:
        return copy.if_degraded
    if site.status == "corrupt":
        advice = f"{holder} cannot tell which copy is right, so compare with a backup"
        return copy.if_corrupt or NextStep(advice)
    if copy.degraded and site.kind == "file":
        return NextStep(f"{holder} is degraded, so read the file, and restore it if that fails")
    if copy.degraded:
        return NextStep(f"{holder} is degraded and a rebuild may fail here, so back up first")
    advice = f"{holder} can rewrite it from its redundancy; run scrubd repair"
    if copy.is_slow:
        advice += ", which can take hours"
    return copy.instead or NextStep(advice, f"scrubd repair {disk}")


def _with_parity(protection: Protection, status: str, disk: str) -> NextStep:
    path = shell_word(protection.path)
    name = shell_word(protection.partition) if protection.partition else disk
    if status == "corrupt":
        advice = "its parity file may be able to put the old data back"
        return NextStep(advice, f"scrubd parity check {name} {path}")
    advice = "rebuild it from its parity file, while the disk is not in use"
    return NextStep(advice, f"scrubd-mend {name} --parity {path}", "parity")


def _without_redundancy(site: DamageSite, disk: str) -> NextStep:
    mend = f"scrubd-mend {disk}" if site.takes_writes else None
    fill = " --fill-free-space" if site.allocatable else ""
    if site.status == "weak":
        return NextStep(_WEAK_ADVICE[site.kind], mend and f"{mend} --refresh{fill}")
    if site.guest and site.advice and not site.command and site.kind != "free":
        return step_in_guest(site, disk)
    advice = site.advice or _USUAL_ADVICE[site.kind]
    if site.command:
        return NextStep(advice, site.command)
    if site.is_folder and mend and site.mendable:
        return NextStep(_FOR_FOLDER, f"{mend} --from BACKUP_FOLDER", "backup")
    if site.walked and site.kind != "metadata":
        return _in_walked(site, site.walked, advice, disk)
    if site.kind == "file" and is_set_aside(site):
        again = "" if site.status == "corrupt" else ", and ask again"
        advice = f"once the copy that has taken its place is checked, delete it{again}"
        return NextStep(f"{advice}. {whole_files.IF_NOT_SET_ASIDE}")
    if site.status == "corrupt" and site.kind == "file":
        if mend and site.mendable:
            return NextStep(advice, f"{mend} --from BACKUP_FOLDER", "backup")
        return _by_copy(site, advice)
    if site.status == "corrupt":
        return NextStep(_NO_LONGER_USED if site.kind == "free" and not site.advice else advice)
    if site.kind == "file":
        return _for_file(site, advice, mend)
    if site.fill_folder and site.thin:
        return NextStep(f"{advice}. {_IN_POOL}")
    if site.fill_folder:
        advice += "; btrfs chooses where it writes, so only filling it for a while hastens that"
        return NextStep(advice, whole_files.fill_command(site.fill_folder, disk))
    if site.kind == "free" and mend and site.mendable:
        return NextStep(advice, f"{mend} --zero{fill}")
    return NextStep(advice)


def _in_walked(site: DamageSite, mount: WalkedMount, advice: str, disk: str) -> NextStep:
    if site.kind == "file" and site.paths and is_set_aside(site):
        step = whole_files.set_aside_step(site, disk)
    elif site.status == "corrupt":
        step = _by_copy(site, advice)
    elif site.kind == "file":
        step = _for_file(site, advice, None)
    elif site.thin:
        return NextStep(f"{advice}. {_IN_POOL}")
    else:
        return whole_files.fileless_step(site, mount, disk)
    return whole_files.once_writable(step, mount)


def _for_file(site: DamageSite, advice: str, mend: str | None) -> NextStep:
    # Of a file's names, the shortest is the least likely to be in a snapshot.
    path = shell_word(min(site.paths or site.unmounted_paths, key=len))
    if mend and site.mendable:
        return NextStep(advice, f"{mend} --file {path} --from BACKUP_FILE", "backup")
    return _by_copy(
        site,
        f"{advice}. It cannot be rewritten in place, so copy the whole file. The damaged one "
        "stays, with ~1~ after its name: check the copy, delete that one, and ask again",
    )


def is_set_aside(site: DamageSite) -> bool:
    """Say whether it has the name of what the command below leaves behind. That is no proof."""
    return all(re.search(r"\.~\d+~$", path) for path in site.paths or site.unmounted_paths)


def _by_copy(site: DamageSite, advice: str) -> NextStep:
    """What a virtual machine uses is never mounted here. A btrfs may mount below its top."""
    copy, last = "cp -p --backup=numbered BACKUP_FILE", site.layers[-1]
    if site.paths:
        return NextStep(advice, f"{copy} {shell_word(min(site.paths, key=len))}", "copy")
    is_plain = site.takes_writes and not (site.guest or site.thin or site.in_use)
    is_mountable = last.type != "btrfs" and re.fullmatch(r"/dev/[\w/.+-]+", last.device)
    if not (is_plain and is_mountable and site.unmounted_paths):
        return NextStep(advice)
    path = shell_word(min(site.unmounted_paths, key=len))
    return NextStep(advice, f"mount {last.device} MOUNT_POINT && {copy} MOUNT_POINT{path}", "copy")
