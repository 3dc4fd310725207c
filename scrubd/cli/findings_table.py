"""The findings for a person: first the files, then what else is hit, and last the ranges."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from scrubd.advice.remedies import gravity_of
from scrubd.advice.wording import (
    TRAP_WARNING,
    WEAKNESSES,
    local_time,
    sectors,
    shown_name,
)
from scrubd.cli import options
from scrubd.cli.file_list import Place
from scrubd.core.text import counted, shell_word
from scrubd.status import DiskStatus, FindingStatus

_USUAL_ERRNOS = (None, "EIO", "ENODATA")  # those of a plain bad sector
# Up to so many are shown one by one, so that a scratch fits a screen.
_STEPS_MAX, _NAMES_MAX, _FOLDERS_MAX, _RANGES_MAX = 3, 12, 6, 5


def print_findings(errors: list[FindingStatus], disks: list[DiskStatus], *, in_full: bool) -> None:
    if not disks:
        options.say("No findings, since no disk is on record. `scrubd verify DISK` records one.")
    elif not errors:
        failed = sum(disk.failed_reads for disk in disks)
        options.say(
            f"No findings, but {counted(failed, 'read')} failed; see `scrubd status`."
            if failed
            else "No findings."
        )
    for disk in disks:
        if own := [error for error in errors if error.disk == disk.id]:
            options.say(shown_name(disk))
            for line in _ranges(own, with_places=True) if in_full else _in_brief(own, disk):
                options.say(line)


def _in_brief(errors: list[FindingStatus], disk: DiskStatus) -> Iterator[str]:
    name, still_open = shell_word(disk.id), [error for error in errors if error.status != "healed"]
    lost = [place for error in still_open if error.status != "weak" for place in _places(error)]
    files = [place for place in lost if place["kind"] == "file"]
    if len({place["summary"] for place in files}) > _STEPS_MAX:
        yield from _many_files(files, name)
        lost = [place for place in lost if place["kind"] != "file"]
    yield from place_lines(lost)
    yield from place_lines([p for one in still_open if one.status == "weak" for p in _places(one)])
    if unlocated := sum(not (error.locations or error.trap) for error in still_open):
        these = counted(unlocated, "range is", "ranges are")
        yield f"  {these} not located yet. To see what lies there: scrubd locate {name}"
    if len(errors) <= _RANGES_MAX:
        yield from _ranges(errors, with_places=False)
        return
    counts = Counter(" ".join(filter(None, (_novelty(one), one.status))) for one in errors)
    listed = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    yield f"  Ranges: {listed}. To see each: scrubd errors {name} --all"
    for note, count in Counter(filter(None, map(_note, errors))).items():
        yield f"    {counted(count, 'range')}: {note}"


def _places(error: FindingStatus) -> Iterator[Place]:
    return (place | {"command": None} if error.trap else place for place in error.locations)


def _many_files(files: list[Place], disk: str) -> Iterator[str]:
    names = (name for one in files for name in (*one["paths"][:1], *one.get("other_files", ())))
    yield from file_lines(names)
    if any(place["unmounted_paths"] == place["paths"] for place in files):
        yield "  Names on a filesystem that is not mounted start at its top."
    commands = {place["command"] for place in files} - {None}
    from_backup = f"  To mend them from a backup: scrubd-mend {disk} --from BACKUP_FOLDER"
    # For a file that is copied whole, the plan finds the copy and gives the command.
    by_backup = {place["command"] for place in files if place.get("needs") in ("backup", "copy")}
    by_parity = {place["command"] for place in files if place.get("needs") == "parity"}
    if commands and by_backup == commands:
        yield from_backup
    elif len(commands) == 1 and by_parity == commands:
        yield f"  To mend them: {commands.pop()}"
    else:
        if any("rebuilt" in place for place in files):
            yield f"  Parity has rebuilt some of them. To get those back: scrubd-mend {disk}"
        if by_backup:
            yield from_backup
        yield f"  To see the next step for each: scrubd locate {disk}"
    yield f"  To list them for rsync: scrubd errors {disk} --format files"


def file_lines(paths: Iterable[str]) -> Iterator[str]:
    """Name the files or, if they are many, their folders."""
    if not (names := sorted(set(paths))):
        return
    yield f"  {counted(len(names), 'file is', 'files are')} hit:"
    if len(names) <= _NAMES_MAX:
        yield from (f"    {name}" for name in names)
        return
    folders = Counter(map(os.path.dirname, names)).most_common()
    for folder, count in folders[:_FOLDERS_MAX]:
        yield f"    {count:,} in {folder}"
    if rest := folders[_FOLDERS_MAX:]:
        yield f"    {sum(count for _, count in rest):,} in {counted(len(rest), 'other folder')}"


def place_lines(places: Sequence[Place]) -> Iterator[str]:
    """Say what lies there and what to do, the gravest first, and a few of each kind."""
    by_kind: dict[str, dict[str, str | None]] = defaultdict(dict)
    for place in sorted(places, key=lambda place: gravity_of(place["kind"])):
        by_kind[place["kind"]].setdefault(place["summary"], place["command"])
    for steps in by_kind.values():
        for summary, command in list(steps.items())[:_STEPS_MAX]:
            yield f"  {summary}"
            if command:
                yield f"    {command}"
        if len(steps) > _STEPS_MAX:
            yield f"  and {counted(len(steps) - _STEPS_MAX, 'more place')} of that kind"


def _ranges(errors: list[FindingStatus], *, with_places: bool) -> Iterator[str]:
    yield _row("STATUS", "BYTE OFFSET", "LENGTH", "FOUND", "")
    for error in errors:
        found = local_time(error.found_at)
        yield _row(error.status, error.offset_bytes, sectors(error), found, _novelty(error))
        if note := _note(error):
            yield f"    {note}"
        for place in _places(error) if with_places and error.status != "healed" else ():
            yield from (f"  {line}" for line in place_lines([place]))


def _novelty(error: FindingStatus) -> str:
    return "" if error.status == "healed" else "acknowledged" if error.acknowledged else "NEW"


def _note(error: FindingStatus) -> str | None:
    if error.reason:
        return f"It {WEAKNESSES[error.reason]}."
    if error.resets_drive:
        return TRAP_WARNING
    if error.status != "healed" and error.errno not in _USUAL_ERRNOS:
        return f"Its reads fail with {error.errno}; see the kernel's log (dmesg)."
    return None


def _row(status: str, offset: object, length: str, found: str, note: str) -> str:
    return f"  {status:10}  {offset:>14}  {length:18}  {found:16}  {note}".rstrip()
