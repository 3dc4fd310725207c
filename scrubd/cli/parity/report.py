"""What `scrubd parity` prints. Each function returns the exit code."""

from collections import defaultdict
from collections.abc import Iterator

from scrubd.cli.options import complain, print_json, say
from scrubd.core.errors import Exit
from scrubd.core.proof import Proof
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.text import more_in_json, shell_word
from scrubd.core.units import binary_size, format_time
from scrubd.host.access import Disk
from scrubd.protect.parity.file.changes import ChangesSinceMade, Unexplained
from scrubd.protect.parity.file.fileformat import ParityFile, ParityHeader
from scrubd.protect.parity.file.report import LOST, ParityDamage, ParityReport

_ROWS_MAX = 50

Judged = list[tuple[ParityDamage, Proof]]  # and whether its rebuilt bytes are the present ones


def _percent(part: int, whole: int) -> str:
    """Round down, so that 100% means all of it."""
    return f"{part * 10_000 // whole / 100:g}%"


def show_made(
    path: str, disk: Disk, header: ParityHeader, gaps: RangeSet, *, as_json: bool
) -> Exit:
    layout = header.layout
    if as_json:
        print_json(
            {
                "file": path,
                "file_bytes": header.file_bytes,
                "disk": header.disk_id,
                "size_bytes": layout.disk_bytes,
                "zones": layout.zones,
                "run_bytes": layout.parity_bytes,
                "segment_bytes": layout.segment_bytes,
                "unreadable": list(map(Extent.to_json, gaps)),
            }
        )
    else:
        size = binary_size(layout.disk_bytes)
        say(f"{path} ({binary_size(header.file_bytes)}) protects {disk.path} ({size}).")
        run = binary_size(min(layout.parity_bytes, layout.disk_bytes))
        say(f"It can rebuild scattered sectors, or a run of up to {run}.")
        if gaps:
            say(
                f"It leaves out {binary_size(gaps.size_bytes)} at and between sectors that are "
                f"already unreadable, the first at byte {gaps.edges[0]}."
            )
            say(f"To list them: scrubd scan {shell_word(disk.path)}")
    return Exit.DAMAGE if gaps else Exit.OK


def show_checked(
    disk: Disk,
    file: ParityFile,
    report: ParityReport,
    judged: Judged,
    changes: ChangesSinceMade | None,
    mapfile: str | None,
    *,
    as_json: bool,
) -> Exit:
    damaged, day = report.damaged, format_time(file.header.made_unix_s)[:10]
    outdated_bytes = sum(damage.extent.length for damage, proof in judged if proof == "failed")
    size_bytes = _size_to_protect(disk, report)
    if as_json:
        print_json(
            {
                "damaged": [
                    extent.to_json()
                    | {"rebuildable": rebuildable, "cause": cause, "present": proof}
                    for (extent, cause, rebuildable), proof in judged
                ],
                "truncated": report.truncated,
                "complete": not report.problem,
                "size_bytes": report.size_bytes,
                "damaged_bytes": report.damaged_bytes,
                "rebuildable_bytes": report.rebuildable_bytes - outdated_bytes,
                "protected_share": report.protected_bytes / size_bytes,
                "protected_segment_share": report.protected_segment_bytes / size_bytes,
                "unchecked_bytes": report.unchecked_bytes,
                "written": report.shows_writes,
                "made_at": format_time(file.header.made_unix_s),
                "file_damaged": list(map(Extent.to_json, file.damaged)),
            }
        )
    else:
        _list(judged, day)
        for line in _verdict(disk, file, report, judged, day):
            say(line)
        for line in _next_steps(disk, file, report, judged, changes, mapfile):
            say(line)
    if file.damaged:
        complain(file.damage().one_line())
    if report.problem:
        complain(report.problem.one_line())
    return Exit.DAMAGE if damaged else Exit.FAILED if file.damaged or report.problem else Exit.OK


def _size_to_protect(disk: Disk, report: ParityReport) -> int:
    """A disk may have grown. What a clone has beyond the original's end does not count."""
    return report.size_bytes if report.is_copy else max(report.size_bytes, disk.size_bytes)


def _list(judged: Judged, day: str) -> None:
    lost_first = sorted(judged, key=lambda one: one[0].cause not in LOST)
    for (extent, cause, rebuildable), proof in lost_first[:_ROWS_MAX]:
        if proof == "proven":
            verdict = "which can be rebuilt"
        elif proof == "failed":
            verdict = "which cannot be rebuilt, since its file is newer than the parity"
        elif rebuildable:
            verdict = f"for which the parity has the data of {day}"
            verdict += ", but that may be out of date" if cause in LOST else ""
        else:
            verdict = "which cannot be rebuilt"
        say(f"{cause}: {binary_size(extent.length)} at byte {extent.start}, {verdict}")
    if len(judged) > _ROWS_MAX:
        say(more_in_json(len(judged) - _ROWS_MAX))


def _verdict(
    disk: Disk, file: ParityFile, report: ParityReport, judged: Judged, day: str
) -> Iterator[str]:
    size_bytes = _size_to_protect(disk, report)
    if report.problem:
        yield f"INCOMPLETE: {disk.path} was not read to its end."
        return
    lost_bytes = sum(damage.extent.length for damage, _ in judged if damage.cause in LOST)
    proven_bytes = sum(damage.extent.length for damage, proof in judged if proof == "proven")
    if lost_bytes:
        share = {0: "none", lost_bytes: "all"}.get(proven_bytes, binary_size(proven_bytes))
        lost = binary_size(lost_bytes)
        yield f"{lost} of {disk.path} is lost, and {share} of that can be rebuilt."
    if changed_bytes := report.damaged_bytes - lost_bytes:
        yield f"{binary_size(changed_bytes)} of {disk.path} has changed since {day}."
    if not report.damaged_bytes:
        yield f"No damage or change since {day} was found on {disk.path}."
    if report.unchecked_bytes:
        unchecked = binary_size(report.unchecked_bytes)
        yield f"{unchecked} was not checked, since its signatures are damaged."
    if grown_bytes := size_bytes - report.size_bytes:
        yield f"It has grown by {binary_size(grown_bytes)}, which the parity does not cover."
    sectors = _percent(report.protected_bytes, size_bytes)
    segments = _percent(report.protected_segment_bytes, size_bytes)
    yield f"The parity still covers {'at most ' * report.shows_writes}{sectors} of it."
    if sectors != segments:
        long = binary_size(file.header.layout.segment_bytes)
        if report.protected_segment_bytes:
            yield f"A scratch of {long} or more could be rebuilt in only {segments} of it."
        else:
            yield f"A scratch of {long} or more could no longer be rebuilt."


def _next_steps(
    disk: Disk,
    file: ParityFile,
    report: ParityReport,
    judged: Judged,
    changes: ChangesSinceMade | None,
    mapfile: str | None,
) -> Iterator[str]:
    device, path = shell_word(disk.path), shell_word(file.path)
    mend = f"scrubd-mend {device} --parity {path}"
    mend += f" --mapfile {shell_word(mapfile)}" if mapfile else ""
    if any(proof == "proven" for _, proof in judged):
        yield f"To get back what can be rebuilt: {mend}"
    elif any(damage.cause in LOST for damage, _ in judged) and report.shows_writes:
        yield f"To see what can be done about each lost place: {mend} --dry-run"
    if report.shows_writes and report.is_copy and not mapfile:
        yield "If ddrescue made this copy, add --mapfile to tell its lost sectors from writes."
    if changes is None:
        return
    yield from _about_unexplained(report, changes, mend)
    if report.is_copy or not report.shows_writes:
        return
    if changes.need_the_file:
        yield (
            f"Keep {file.path} until this is settled. If you know that the disk holds what it "
            "should, --accept-changes lets you make the file again."
        )
    else:
        yield f"These look like your writes. To protect them: scrubd parity make {device} -o {path}"


def _about_unexplained(report: ParityReport, changes: ChangesSinceMade, mend: str) -> Iterator[str]:
    rebuildable = RangeSet.of(damage.extent for damage in report.damaged if damage.rebuildable)
    is_mixed = changes.has_writes or not all(one.is_seen for one in changes.unexplained)
    by_name: dict[str, list[Unexplained]] = defaultdict(list)
    for one in changes.unexplained:
        by_name[one.what].append(one)
    for what, places in list(by_name.items())[:_ROWS_MAX]:
        starts = [part.start for place in places for part in rebuildable.within(place.extent)]
        if not places[0].is_seen:
            yield f"It is not known whether a write made the change in {what}."
            continue
        yield f"No write explains the change in {what}."
        if changes.has_writes and any(place.differs_throughout for place in places):
            yield "  It differs throughout, so it may have been moved. Compare it with a backup."
            continue
        if not starts:
            yield "  The parity cannot rebuild it, so compare it with a backup."
            continue
        if path := places[0].path:
            choice = f" --file {shell_word(path)}"
        else:
            choice = "".join(f" --at {start}" for start in starts[:_ROWS_MAX] if is_mixed)
        yield f"  To put it back, with the disk unmounted: {mend} --undo-changes{choice}"
    if len(by_name) > _ROWS_MAX:
        yield f"The same goes for {len(by_name) - _ROWS_MAX:,} more."
    unseen = [place.extent for place in changes.unexplained if not place.is_seen]
    if any(map(rebuildable.within, unseen)) and not changes.has_writes:
        yield f"Only if nobody has written to it: {mend} --undo-changes"
