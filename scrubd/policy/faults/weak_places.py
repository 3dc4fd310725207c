"""When a place that failed and then read becomes a weak place, and when it stops being one."""

import math

from scrubd.core.findings import Damage, Finding, Findings, Source
from scrubd.core.ranges import Extent
from scrubd.policy.decisions import Changes
from scrubd.policy.faults.examination import Glitch
from scrubd.policy.faults.log import Doubt, FaultLog
from scrubd.units import DAY_S, WEEK_S

_DOUBT_S = 10.0
_KEPT_S = 180 * DAY_S  # after its last slow or failed read
_RELAPSE_S_MAX = DAY_S


class WeakPlaces:
    def __init__(self, log: FaultLog, findings: Findings) -> None:
        self._log, self._findings = log, findings

    def note_glitch(self, glitch: Glitch, now_s: float, unix_s: float) -> bool:
        """Say whether it is the place's own fault, and so something that the owner hears of."""
        log, (extent, repeats) = self._log, glitch
        if not repeats and not self._findings.weak.gaps(extent):
            self._findings.add_weak(Damage(extent, False), "intermittent", unix_s)
            return True
        log.link.note_failure(now_s, repeats=repeats)
        if log.link.undecided or not log.link.suspected(now_s):
            log.doubts.append(Doubt(extent, repeats, now_s, unix_s))
        return repeats

    def note_slow_again(self, extent: Extent, unix_s: float) -> bool:
        """Say whether a slow read is explained by a place that is known to be weak."""
        for place in (places := self._findings.weak.within(extent)):
            self._findings.add_weak(Damage(place, False), "slow", unix_s)
        return bool(places)

    def drop_stray_doubts(self, piece: Extent) -> None:
        """One failure beside a bad sector says nothing that the finding does not."""
        doubts = self._log.doubts
        self._log.doubts = [d for d in doubts if d.repeats or not d.extent.overlaps(piece)]

    def due_in_s(self, now_s: float) -> float:
        return self._log.doubts[0].seen_s + _DOUBT_S - now_s if self._log.doubts else math.inf

    def review(self, changes: Changes, now_s: float, *, at_end: bool) -> None:
        log = self._log
        if log.link.undecided:
            log.link.settle(now_s)
            changes.store_first = True
            if log.doubts and log.link.suspected(now_s):
                since_unix_s = log.doubts[-1].unix_s - WEEK_S
                self._findings.drop_weak(
                    lambda f: _failed_once(f) and f.found_unix_s > since_unix_s
                )
        if log.link.suspected(now_s):
            log.doubts = []
        while log.doubts and (at_end or self.due_in_s(now_s) <= 0):
            doubt = log.doubts.pop(0)
            damage = Damage(doubt.extent, exact=doubt.repeats)
            changes.weak += self._findings.add_weak(damage, "intermittent", doubt.unix_s)

    def add_unreadable(
        self, damage: Damage, source: Source, changes: Changes, unix_s: float
    ) -> None:
        """A place that fails, heals and fails again is weak. After that it raises no new alarms."""
        findings, extent = self._findings, damage.extent
        healed = [f.extent.clipped(extent) for f in findings.at(extent, "healed")]
        weak = findings.at(extent, "weak")
        if healed == [extent] and weak and not damage.trap:
            findings.add(damage, "unreadable", source, unix_s, relapse_of=weak[0])
            changes.store_first = True
        else:
            changes.found += findings.add(damage, "unreadable", source, unix_s)
        for place in healed:
            changes.weak += findings.add_weak(Damage(place, True), "intermittent", unix_s)

    def note_still_unreadable(self, extent: Extent, unix_s: float) -> list[Finding]:
        """Return the relapses that have lasted too long to go untold."""
        return self._findings.end_relapses(extent, before_unix_s=unix_s - _RELAPSE_S_MAX)

    def heal(self, extent: Extent, changes: Changes) -> None:
        for finding in self._findings.heal(extent, "unreadable"):
            changes.store_first |= finding.relapse
            changes.healed += [] if finding.relapse else [finding]

    def lapse(self, unix_s: float) -> None:
        self._findings.drop_weak(lambda finding: finding.seen_unix_s < unix_s - _KEPT_S)


def _failed_once(finding: Finding) -> bool:
    once = finding.seen_unix_s == finding.found_unix_s
    return finding.reason == "intermittent" and once and not finding.exact
