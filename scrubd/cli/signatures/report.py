"""What `scrubd signatures` prints. Each function returns the exit code."""

from collections import Counter
from typing import get_args

from scrubd.cli.options import print_json, say
from scrubd.core.errors import Exit
from scrubd.core.text import counted
from scrubd.core.units import binary_size
from scrubd.protect.signatures.fileformat import Header
from scrubd.protect.signatures.raid6 import Raid6Group
from scrubd.protect.signatures.report import SignatureReport, Sorted, SuspectRanges, Verdict
from scrubd.protect.signatures.signature import Mark

_ROWS_MAX, _PATHS_MAX = 50, 20


def show_saved(
    path: str, header: Header, marks: Counter[Mark], corrupt_segments: int = 0, *, as_json: bool
) -> Exit:
    if as_json:
        print_json(
            {
                "file": path,
                "disk": header.disk_id,
                **header.span.to_json(),
                "segment_bytes": header.segment_bytes,
                **{f"{mark.name.lower()}_segments": marks[mark] for mark in Mark},
                "corrupt_segments": corrupt_segments,
            }
        )
    else:
        total = counted(header.segments, "segment")
        size = binary_size(header.segment_bytes)
        say(f"{path}: {marks[Mark.SIGNED]:,} of {total} of {size} signed")
        if member := header.member:
            say(f"It is device {member.slot} of a RAID 6 with {member.array.slots} members.")
        for count, remark in (
            (marks[Mark.UNREADABLE], "unreadable; `scrubd scan` finds the sectors"),
            (marks[Mark.UNSIGNED], "not yet signed, or not since the disk was last written"),
            (corrupt_segments, "corrupt on the disk; the file has the signature from before"),
        ):
            if count:
                say(f"{counted(count, 'segment')} {remark}")
    return Exit.DAMAGE if marks[Mark.UNREADABLE] or corrupt_segments else Exit.OK


def _as_json(places: SuspectRanges, path_key: str) -> list[dict[str, object]]:
    return [extent.to_json() | {path_key: path} for extent, path in places.listed]


def _print_places(places: SuspectRanges, what: str, path_label: str) -> None:
    for extent, path in places.listed[:_ROWS_MAX]:
        whose = f"; {path_label} {path}" if path else ""
        say(f"{what}: {binary_size(extent.length)} at byte {extent.start}{whose}")
    if (rest := len(places.listed) - _ROWS_MAX) > 0:
        say(f"{what}: {'over ' if places.truncated else ''}{rest:,} more; see --json")


def _sorted_json(one: Sorted) -> dict[str, object]:
    verdict = one.verdict if one.verdict in ("corrupt", "written") else "unclear"
    details = {"sorted_as": one.verdict, "paths": one.paths, "reason": one.reason or None}
    return {**one.extent.to_json(), "verdict": verdict, **details}


def _print_sorted(verdicts: list[Sorted]) -> None:
    for verdict in get_args(Verdict):
        chosen = [one for one in verdicts if one.verdict == verdict]
        for one in chosen[:_ROWS_MAX]:
            why = f"; {one.reason}" if one.reason else ""
            say(f"{verdict}: {binary_size(one.extent.length)} at byte {one.extent.start}{why}")
            for path in one.paths[:_PATHS_MAX]:
                say(f"  {path}")
            if len(one.paths) > _PATHS_MAX:
                say("  and more; see --json")
        if (rest := len(chosen) - _ROWS_MAX) > 0:
            say(f"{verdict}: {rest:,} more; see --json")


def _print_differences(report: SignatureReport) -> None:
    verdicts = report.sorted or []
    reasons = {one.reason for one in verdicts}
    if len(reasons) > 1 or any(one.paths or not one.reason for one in verdicts):
        _print_sorted(verdicts)
    else:
        _print_places(report.differences, "differs", "the suspect is")
        for reason in reasons:
            say(f"Whether that is damage or a write is unclear: {reason}.")
    if verdicts and report.differences.truncated:
        say(f"Only the first {len(report.differences.listed):,} differences were looked into.")


def _print_raid6(report: SignatureReport, group: Raid6Group) -> None:
    places, headers = report.differences.listed, {file.path: file.header for file in group.files}
    for extent, path in places[:_ROWS_MAX]:
        whose = "more than one member is wrong, so none can be named"
        if path:
            whose = f"the suspect is {path}, in its {' and '.join(group.kinds_at(path, extent))}"
        say(f"differs: {binary_size(extent.length)} at byte {extent.start}; {whose}")
    if (rest := len(places) - _ROWS_MAX) > 0:
        say(f"differs: {'over ' * report.differences.truncated}{rest:,} more; see --json")
    suspects = list(dict.fromkeys(path for _, path in places))
    for path in filter(None, suspects):
        role = f", device {member.slot} of the array" if (member := headers[path].member) else ""
        say(f"{path} was made of {headers[path].disk_id}{role}.")
    if places:
        say(_raid6_step(report, group))


def _raid6_step(report: SignatureReport, group: Raid6Group) -> str:
    if not group.is_md:
        return "The files name no md array, so the last two were taken for P and Q."
    places, is_all = report.differences.listed, not report.differences.truncated
    if is_all and all(path and "data" not in group.kinds_at(path, at) for at, path in places):
        return "Only parity is wrong, and md's `repair` writes that anew."
    step = "Compare the array's files with a backup."
    if is_all and places[0].path and len({path for _, path in places}) == 1:
        step = "Check your backup. Then take that member out, and have md rebuild all of it."
    return f"{step} Do not run md's `repair`: it would make the parity fit the wrong data."


def show_report(report: SignatureReport, group: Raid6Group | None = None, *, as_json: bool) -> Exit:
    if as_json:
        differences = _as_json(report.differences, "suspect")
        if group:
            for entry, (extent, path) in zip(differences, report.differences.listed, strict=True):
                entry["holds"] = group.kinds_at(path, extent) if path else None
        print_json(
            {
                "differences": differences,
                "unreadable": _as_json(report.unreadable, "file"),
                "unsigned": [
                    {"file": path, "length_bytes": length_bytes}
                    for path, length_bytes in report.unsigned_bytes.items()
                ],
                "truncated": report.differences.truncated or report.unreadable.truncated,
                "size_bytes": report.size_bytes,
                "compared_bytes": report.compared_bytes,
                "differing_bytes": report.differing_bytes,
                **({"sorted": list(map(_sorted_json, report.sorted))} if report.sorted else {}),
            }
        )
    else:
        if group:
            _print_raid6(report, group)
        else:
            _print_differences(report)
        _print_places(report.unreadable, "unreadable", "marked in")
        differing = binary_size(report.differing_bytes) if report.differing_bytes else "nothing"
        say(f"{binary_size(report.compared_bytes)} compared, {differing} differs")
        if left_bytes := report.size_bytes - report.compared_bytes:
            say(f"{binary_size(left_bytes)} not compared: unreadable, or not signed")
        for path, length_bytes in report.unsigned_bytes.items():
            size = binary_size(length_bytes)
            say(f"{path} has no signatures for {size}; that part of it is unchecked")
    return Exit.DAMAGE if report.damaged else Exit.OK
