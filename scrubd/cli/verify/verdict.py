"""The verdict of `scrubd verify` on one disk, in words and as JSON."""

from collections.abc import Iterator
from dataclasses import dataclass

from scrubd.api.status import DiskStatus, FindingStatus
from scrubd.api.verify import VerifyReport
from scrubd.api.wording import argument, differences_text, health_text, kind_of, sectors
from scrubd.cli import options
from scrubd.cli.findings import say_wrapped
from scrubd.cli.verify.erasure import erasure_lines
from scrubd.core.codec import encode
from scrubd.errors import Exit
from scrubd.linux.conditions import why_in_use
from scrubd.linux.disk import Disk
from scrubd.store.records import Verification
from scrubd.text import counted
from scrubd.units import format_duration, format_size

_PLACES_SHOWN_MAX = 10
_HEADLINES = {Exit.OK: "PASSED", Exit.FAILED: "INCOMPLETE", Exit.DAMAGE: "FAILED"}
_SMART_COUNTS = {
    "reallocated_sectors": "reallocated sectors",
    "pending_sectors": "pending sectors",
    "uncorrectable_errors": "uncorrectable errors",
    "reported_uncorrectable": "errors reported to the host",
    "crc_errors": "link errors",
}


def failure_json(name: str, problem: str) -> dict[str, object]:
    return {"device": name, "disk": None, "ok": False, "complete": False, "problem": problem}


def reading_text(result: Verification) -> str:
    took = format_duration(max(result.duration_s, 0.1))
    size = format_size(result.size_bytes)
    if result.problem:
        done = format_size(result.done_bytes - result.unread_bytes)
        return f"Only {done} of {size}, since {result.problem}."
    if result.unreadable_bytes:
        return f"{size} in {took}, apart from what is unreadable."
    return f"All {size} in {took}."


def _corrupt_files(error: FindingStatus) -> list[str]:
    places = [at for at in error.locations if error.status == "corrupt" and at["kind"] == "file"]
    return [path for key in ("paths", "other_files") for at in places for path in at.get(key, ())]


def _corruption_text(error: FindingStatus) -> str:
    """A signature does not say where in its segment the damage is."""
    paths = _corrupt_files(error)
    shown = ", ".join(paths[:_PLACES_SHOWN_MAX])
    if len(paths) > _PLACES_SHOWN_MAX:
        shown += f" and {len(paths) - _PLACES_SHOWN_MAX:,} more, which --json lists"
    return (
        f"{'Corrupt' if len(error.locations) == 1 else 'Corrupt, or next to the damage'}: {shown}"
    )


@dataclass(frozen=True)
class Verdict:
    name: str
    result: Verification
    disk: DiskStatus
    errors: list[FindingStatus]
    weak: list[FindingStatus]
    recorded: bool
    attached: bool
    in_use: str | None  # how

    @classmethod
    def of(cls, name: str, report: VerifyReport, disk: Disk | None) -> "Verdict":
        """`disk` is as it is attached now, if it is."""
        assert report.places
        errors = [error for error in report.places.errors if error.status != "healed"]
        attached, in_use = disk is not None, why_in_use(disk) if disk else None
        found = errors, report.places.weak
        return cls(
            name, report.verification, report.disk, *found, not report.unsaved, attached, in_use
        )

    @property
    def exit_code(self) -> Exit:
        if self.result.erasure and self.result.erasure.first_other_bytes is not None:
            return Exit.DAMAGE
        level = self.result.health.level
        if self.errors or level == "urgent":
            return Exit.DAMAGE
        if self.result.problem or not self.recorded or self.result.differences.unsorted_bytes:
            return Exit.FAILED
        data_left = self.result.erasure and not self.result.erasure.erased
        return Exit.OK if level == "ok" and not data_left else Exit.DAMAGE

    def to_json(self) -> dict[str, object]:
        result = encode(self.result)
        del result["request"], result["read_through"]
        del result["differences"]["unclear_paths"]  # they are no finding; `status DISK` has them
        return {
            "device": self.name,
            "disk": self.disk.id,
            "ok": self.exit_code is Exit.OK,
            "complete": not self.result.problem,
            **result,
            "errors": encode(self.errors),
            "corrupt_files": sorted({path for e in self.errors for path in _corrupt_files(e)}),
            "weak": encode(self.weak),
            "cable": self.disk.cable,
            "in_use": self.in_use,
        }

    def say(self) -> None:
        known_as = " ".join(filter(None, [self.disk.model, self.disk.serial])) or self.disk.id
        options.say(f"{self.name} ({known_as}): {_HEADLINES[self.exit_code]}")
        parts = {
            "Read": [reading_text(self.result)],
            "Findings": self._findings(),
            "Signatures": self._signatures(),
            "SMART": self._smart(),
            "Health": self._health(),
        }
        if erasure := self.result.erasure:
            del parts["Signatures"]
            parts["Erased"] = erasure_lines(self.result, erasure)
        for title, lines in parts.items():
            for index, line in enumerate(lines):
                say_wrapped(f"  {'' if index else title:<12}", line)
        say_wrapped("  ", self._parting())

    def _findings(self) -> Iterator[str]:
        places = self.errors + self.weak
        for place in places[:_PLACES_SHOWN_MAX]:
            yield f"{sectors(place)} at byte {place.offset_bytes}: {kind_of(place)}"
        if len(places) > _PLACES_SHOWN_MAX:
            yield f"and {len(places) - _PLACES_SHOWN_MAX:,} more, which --json lists"
        if places:
            yield f"To see what lies there: scrubd locate {argument(self.disk)}"
        if self.disk.cable:
            yield "Reads fail at random. Check the cable and the power supply."
        elif not places and self.result.failed_reads:
            failed = counted(self.result.failed_reads, "read")
            yield f"No bad sector, but {failed} failed. See the kernel's log (dmesg)."
        elif not places:
            yield "None in the part that was read." if self.result.problem else "None."

    def _signatures(self) -> Iterator[str]:
        share = self.result.verified_share
        if share:
            differs = format_size(self.result.corrupt_bytes, binary=True)
            outcome = f"{differs} is corrupt" if self.result.corrupt_bytes else "none is corrupt"
            yield f"{int(share * 100)}% of the data was compared with them, and {outcome}."
        elif share is not None:
            yield "There were none to compare with. They are stored now."
        named = [error for error in self.errors if _corrupt_files(error)]
        yield from dict.fromkeys(map(_corruption_text, named[:_PLACES_SHOWN_MAX]))
        if len(named) > _PLACES_SHOWN_MAX:
            yield f"and {len(named) - _PLACES_SHOWN_MAX:,} more, which --json lists"
        yield from differences_text(self.result.differences)

    def _smart(self) -> Iterator[str]:
        before, after = self.result.smart_before, self.result.smart_after
        if not (before and after):
            when = " after the read" if before else " before the read" if after else ""
            yield f"There was no report{when}."
            return
        moved = [
            f"{words} went from {old:,} to {new:,}"
            for key, words in _SMART_COUNTS.items()
            if (old := before.trusted(key)) is not None
            and (new := after.trusted(key)) is not None
            and old != new
        ]
        yield f"During the read, {', and '.join(moved) or 'no error count changed'}."

    def _health(self) -> Iterator[str]:
        if self.result.problem and self.result.health.level == "ok":
            yield "Not judged, since not all of it was read."
        else:
            yield health_text(self.result.health)

    def _parting(self) -> str:
        if self.in_use:
            return f"Do not unplug it yet: {self.in_use}."
        return "It may be unplugged now." if self.attached else "It is no longer attached."
