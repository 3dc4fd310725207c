"""When a place that failed and then read becomes a weak place, and when it stops being one.

Nothing here goes by the wall clock, and blaming the cable drops nothing. Evidence ages only as
passes read its place well.
"""

import math

from scrubd.core.findings import Damage, Finding, Findings, Source
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import DAY_S
from scrubd.policy.decisions import Changes
from scrubd.policy.faults.examination import Glitch
from scrubd.policy.faults.log import Doubt, FaultLog

_DOUBT_S = 10.0
_KEPT_S = 180 * DAY_S  # of scrubbing, after its last slow or failed read


class WeakPlaces:
    def __init__(self, log: FaultLog, findings: Findings) -> None:
        self._log, self._findings = log, findings

    def note_glitch(self, glitch: Glitch, now_s: float, unix_s: float) -> bool:
        """Say whether it is the place's own fault, and so something that the owner hears of."""
        log, (extent, repeats) = self._log, glitch
        is_known = not repeats and not self._findings.weak.gaps(extent)
        if not is_known:
            log.link.note_failure(now_s, repeats=repeats)
        if log.link.undecided or not log.link.suspected(now_s):
            log.doubts.append(Doubt(extent, repeats, now_s, unix_s))
        else:
            self._leave_unexplained([extent])
        return repeats or is_known

    def _leave_unexplained(self, extents: list[Extent]) -> None:
        self._log.link.note_unexplained(len(extents))
        for extent in extents:
            for place in self._findings.at(extent, "weak"):
                self._findings.set_quiet(place, None)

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
        """A doubt also waits for the next try of a piece in which the link went down."""
        doubts = self._log.doubts
        if not doubts or self._log.strikes.at(doubts[0].extent):
            return math.inf
        return doubts[0].seen_s + _DOUBT_S - now_s

    def review(self, changes: Changes, now_s: float, *, at_end: bool) -> None:
        log = self._log
        if log.link.undecided:
            log.link.settle(now_s)
            changes.store_first = True
        if log.doubts and log.link.suspected(now_s):
            self._leave_unexplained([doubt.extent for doubt in log.doubts])
            log.doubts = []
        while log.doubts and (at_end or self.due_in_s(now_s) <= 0):
            doubt = log.doubts.pop(0)
            damage = Damage(doubt.extent, exact=doubt.repeats)
            changes.weak += self._findings.add_weak(damage, "intermittent", doubt.unix_s)

    def add_unreadable(
        self, damage: Damage, source: Source, changes: Changes, unix_s: float
    ) -> bool:
        """A place that fails, heals and fails again is weak. Say whether this is a later relapse.

        That is announced only once a second look has shown that it stays bad.
        """
        findings, extent = self._findings, damage.extent
        findings.end_rereads(extent)  # what fails again has not been written over
        healed = [f.extent.clipped(extent) for f in findings.at(extent, "healed")]
        relapse = healed == [extent] and bool(findings.weak.within(extent)) and not damage.trap
        found = findings.add(damage, "unreadable", source, unix_s, relapse=relapse)
        if relapse:
            changes.store_first = True
        else:
            changes.found += found
        for place in healed:
            changes.weak += findings.add_weak(Damage(place, True), "intermittent", unix_s)
        return relapse

    def heal(self, extent: Extent, changes: Changes) -> None:
        for finding in self._findings.note_read(extent):
            changes.store_first |= finding.relapse
            changes.healed += [] if finding.relapse else [finding]

    def begin_pass(self) -> None:
        link, self._log.pass_watched_s = self._log.link, 0.0
        link.quiet_s = link.quiet_s or 0.0
        for place in self._findings.of("weak"):
            if place.quiet_s is None:
                self._findings.set_quiet(place, 0.0)

    def end_pass(self, read: RangeSet) -> None:
        """Age what this pass has read well. A lone failure goes sooner, once it is acknowledged."""
        findings, link, watched_s = self._findings, self._log.link, self._log.pass_watched_s
        for place in findings.of("weak"):
            if place.quiet_s is None or read.gaps(place.extent):
                continue
            if place.quiet_s + watched_s >= _KEPT_S or (place.acknowledged and _failed_once(place)):
                findings.drop_weak(place)
            else:
                findings.set_quiet(place, place.quiet_s + watched_s)
        if link.quiet_s is not None:
            link.quiet_s += watched_s
            if link.quiet_s >= _KEPT_S or link.acknowledged:
                link.unexplained = 0
        self.begin_pass()


def _failed_once(finding: Finding) -> bool:
    once = finding.seen_unix_s == finding.found_unix_s
    return finding.reason == "intermittent" and once and not finding.exact
