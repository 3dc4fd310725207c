"""Prints the verdict of `scrubd verify` on one disk, in words or as JSON."""

from collections.abc import Iterator
from dataclasses import dataclass

from scrubd.advice.drive_past import age_text, self_tests_text
from scrubd.advice.wording import (
    argument,
    explained_differences,
    kind_of,
    sectors,
    way_out_of_doubt,
)
from scrubd.cli import options
from scrubd.core.codec import encode
from scrubd.core.container import in_container
from scrubd.core.errors import Exit
from scrubd.core.proof import Check
from scrubd.core.text import first_few, more_in_json
from scrubd.disk.verdict import Verdict, unverified, verdict_of
from scrubd.host.verify import VerifyOutcome
from scrubd.status import FindingStatus

_PLACES_SHOWN_MAX = 10
_EXIT_CODES: dict[Verdict, Exit] = {
    "passed": Exit.OK,
    "incomplete": Exit.FAILED,
    "failed": Exit.DAMAGE,
}
# The fields of a `Verification` that are left out of the JSON. The checks say what they mean.
_INTERNAL = (
    "request", "read_through", "other_size_bytes", "cut_off_findings", "failures",
    "unproven_returns", "signatures", "signatures_problem", "smart_expected", "smart_problem",
    "total_bytes", "written", "findings_lost", "parity", "parity_left",
)  # fmt: skip
_SMART_COUNTS = {
    "reallocated_sectors": "reallocated sectors",
    "pending_sectors": "pending sectors",
    "uncorrectable_errors": "uncorrectable errors",
    "reported_uncorrectable": "reported uncorrectable errors",
    "crc_errors": "link errors",
}


def failure_json(name: str, problem: str, *, erased: bool) -> dict[str, object]:
    checks = unverified(problem, erased=erased)
    document = {"device": name, "disk": None, "ok": False, "complete": False, "problem": problem}
    return {**document, "verdict": verdict_of(checks), "checks": encode(checks)}


def _corrupt_files(error: FindingStatus) -> list[str]:
    files = [at for at in error.locations if (error.status, at["kind"]) == ("corrupt", "file")]
    return [path for key in ("paths", "other_files") for at in files for path in at.get(key, ())]


def _corruption_text(error: FindingStatus) -> str:
    """A signature does not say where in its segment the damage is."""
    shown = first_few(_corrupt_files(error), _PLACES_SHOWN_MAX, json_has_all=True)
    return (
        f"{'Corrupt' if len(error.locations) == 1 else 'Corrupt, or next to the damage'}: {shown}"
    )


@dataclass(frozen=True)
class Printout(VerifyOutcome):
    name: str

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.result.checks)

    @property
    def exit_code(self) -> Exit:
        return _EXIT_CODES[self.verdict]

    @property
    def _checks(self) -> dict[str, Check]:
        return {check.name: check for check in self.result.checks}

    def to_json(self) -> dict[str, object]:
        result = {key: value for key, value in encode(self.result).items() if key not in _INTERNAL}
        coverage = self._checks["read"], self._checks["size"]
        gaps = [check.text for check in coverage if check.result == "not shown"]
        return {
            "device": self.name,
            "disk": self.disk.id,
            "verdict": self.verdict,
            "ok": self.verdict == "passed",
            "complete": not gaps,
            **result,
            "problem": self.result.problem or next(iter(gaps), None),
            "errors": encode(self.errors),
            "corrupt_files": sorted({path for e in self.errors for path in _corrupt_files(e)}),
            "weak": encode(self.weak),
            "in_use": self.in_use,
            "unjudged": self.unjudged,
        }

    def say(self) -> None:
        known_as = " ".join(filter(None, [self.disk.model, self.disk.serial])) or self.disk.id
        options.say(f"{self.name} ({known_as}): {self.verdict.upper()}")
        result, checks = self.result, self._checks
        smart = result.smart_after or result.smart_before
        hides_some = (result.drive_bytes or 0) > result.size_bytes
        size_is_news = result.request.part or hides_some or not checks["size"].holds
        parts = {
            "Read": [checks["read"].text, *([checks["size"].text] if size_is_news else [])],
            "Data": [] if result.erasure and not self.errors else [checks["data"].text],
            "Findings": self._findings(),
            "Signatures": [] if result.erasure else self._signatures(),
            "Parity": [checks["parity"].text] if "parity" in checks else [],
            "SMART": self._smart(),
            "Age": [checks["age"].text if "age" in checks else age_text(smart)] if smart else [],
            "Self-tests": [self_tests_text(smart)] if smart else [],
            "Drive": [checks["drive"].text],
            "Erased": [checks["erased"].text] if result.erasure else [],
            "Record": [] if checks["recorded"].holds else [checks["recorded"].text],
        }
        for title, lines in parts.items():
            for index, line in enumerate(lines):
                options.say_wrapped(f"  {'' if index else title:<12}", line)
        options.say_wrapped("  ", self._parting())

    def _findings(self) -> Iterator[str]:
        places = self.errors + self.weak
        for place in places[:_PLACES_SHOWN_MAX]:
            yield f"{sectors(place)} at byte {place.offset_bytes}: {kind_of(place)}"
        if len(places) > _PLACES_SHOWN_MAX:
            yield more_in_json(len(places) - _PLACES_SHOWN_MAX)
        if places:
            yield f"To see what lies there: scrubd locate {argument(self.disk)}"
        named = [error for error in self.errors if _corrupt_files(error)]
        yield from dict.fromkeys(map(_corruption_text, named[:_PLACES_SHOWN_MAX]))
        if len(named) > _PLACES_SHOWN_MAX:
            yield more_in_json(len(named) - _PLACES_SHOWN_MAX)
        if len(named) > _PLACES_SHOWN_MAX or (named and not all(e.locations for e in self.errors)):
            yield f"To list all the files: scrubd errors {argument(self.disk)} --format files"
        has_parity = bool(self.errors and self.result.parity and not self.result.erasure)
        if has_parity and in_container():
            yield f"To get copies from parity: scrubd-mend {argument(self.disk)} --to FOLDER"
        elif has_parity:
            yield f"To mend it from parity: scrubd-mend {argument(self.disk)}"
        if self._has_corruption:
            yield self._way_back("what that leaves" if has_parity else "what is damaged")
        if any(error.acknowledged and len(error.locations) > 1 for error in named):
            yield (
                "If it stays listed although the damaged file is restored or deleted, mark each "
                "of the others that you have found sound: touch -a FILE"
            )

    @property
    def _has_corruption(self) -> bool:
        return any(error.status == "corrupt" for error in self.errors)

    def _way_back(self, what: str = "what is damaged") -> str:
        return (
            f"Once you have restored {what}, accept the data as it is, and verify it "
            f"again: scrubd errors {argument(self.disk)} --ack"
        )

    def _signatures(self) -> Iterator[str]:
        tally = self.result.differences
        if check := self._checks.get("signatures"):
            yield check.text
            yield from way_out_of_doubt(self.disk)
        for part in self.unjudged:
            yield (
                f"scrubd cannot see into {part}. If that differs after the disk has been away, it "
                "cannot tell damage from writes, and the disk will not pass."
            )
        yield from explained_differences(tally, self.result.size_bytes)
        if tally.awaits_owner and not self._has_corruption:
            yield self._way_back()

    def _smart(self) -> Iterator[str]:
        before, after = self.result.smart_before, self.result.smart_after
        if not (before and after):
            when = " after the read" if before else " before the read" if after else ""
            # If one was expected, the drive's check gives the cause.
            problem = None if self.result.smart_expected else self.result.smart_problem
            yield f"There was no report{when}{f': {problem}' if problem else ''}."
            return
        moved = [
            f"{words} went from {old:,} to {new:,}"
            for key, words in _SMART_COUNTS.items()
            if (old := before.trusted(key)) is not None
            and (new := after.trusted(key)) is not None
            and old != new
        ]
        yield f"During the read, {', and '.join(moved) or 'no error count changed'}."

    def _parting(self) -> str:
        if self.in_use:
            return f"Do not unplug it yet: {self.in_use}."
        return "It may be unplugged now." if self.attached else "It is no longer attached."
