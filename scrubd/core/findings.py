"""What is wrong with one disk, and what was wrong and reads well again."""

import dataclasses
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal, NamedTuple, get_args

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import DamageSite, Fingerprint, OwnSectors

FINDINGS_MAX = 10_000
FINGERPRINTS_MAX = 4096  # of one finding
_MERGE_DOWN_TO = 9_900  # so that merging is not needed again at once

Status = Literal["unreadable", "corrupt", "healed", "weak"]
Reason = Literal["slow", "intermittent"]
# A finding from "mend" is corrupt: it reads, but `scrubd-mend` could not bring its data back.
Source = Literal["read", "smart", "signature", "mend"]
STATUSES: tuple[Status, ...] = get_args(Status)
SOURCES: tuple[Source, ...] = ("read", "smart", "signature")
GRAVEST_FIRST = ("file", "metadata", "unknown", "redundancy", "free")  # of what lies there


class Damage(NamedTuple):
    extent: Extent
    exact: bool  # every sector of it was tried
    trap: bool = False
    errno: str | None = None


@dataclass(frozen=True, slots=True)
class Finding:
    extent: Extent
    exact: bool
    status: Status
    source: Source
    found_unix_s: float
    acknowledged: bool = False
    locations: tuple[DamageSite, ...] = ()
    errno: str | None = None
    trap: bool = False  # reading it does harm, so no pass touches it
    relapse: bool = False  # a weak place has failed once more, and is announced if it stays so
    reason: Reason | None = None  # of a weak place
    seen_unix_s: float = 0.0  # when a weak place was last slow or failed
    quiet_s: float | None = None  # how long passes have read it well since; None in that pass
    reread: bool = False  # it reads again, and counts as corrupt until its file has been looked at
    wrong_data: tuple[Fingerprint, ...] = ()  # of its segments, as they read when it was found

    @property
    def lacks_data(self) -> bool:
        """Say whether it stays corrupt, for the file that it names, however well it reads."""
        return self.source == "mend" or self.reread

    def unlocated(self, extent: Extent) -> "Finding":
        """Return it for a new search, with all that is known of its wrong data."""
        marks = self.locations[0].marks if self.locations else ()
        marked = RangeSet.of(mark.extent for mark in marks)
        known = (*marks, *(one for one in self.wrong_data if not marked.within(one.extent)))
        wrong_data = tuple(one for one in known if one.extent.overlaps(extent))
        return dataclasses.replace(self, extent=extent, locations=(), wrong_data=wrong_data)

    @property
    def key(self) -> tuple[Extent, float]:
        """What stays the same while a finding is acknowledged, located or healed."""
        return self.extent, self.found_unix_s

    @property
    def needs_attention(self) -> bool:
        return self.status != "healed" and not self.acknowledged


class Findings:
    """Findings of one status never overlap."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._lists: dict[Status, list[Finding]] = {status: [] for status in STATUSES}
        self.unreadable = RangeSet()
        self.corrupt = RangeSet()
        self.weak = RangeSet()
        for finding in sorted(findings, key=_start):
            self._lists[finding.status].append(finding)
            self._bytes_of(finding.status).add(finding.extent)

    def __iter__(self) -> Iterator[Finding]:
        return iter(sorted((f for group in self._lists.values() for f in group), key=_start))

    def of(self, status: Status) -> list[Finding]:
        return list(self._lists[status])

    def at(self, extent: Extent, status: Status) -> list[Finding]:
        return self._lists[status][self._touching(status, extent)]

    @property
    def traps(self) -> RangeSet:
        """The places that do harm when they are read."""
        return RangeSet.of(finding.extent for finding in self._lists["unreadable"] if finding.trap)

    def has_trap(self, extent: Extent) -> bool:
        return any(finding.trap for finding in self.at(extent, "unreadable"))

    def count_new(self, status: Status) -> int:
        return sum(finding.needs_attention for finding in self._lists[status])

    def add(
        self,
        damage: Damage,
        status: Status,
        source: Source,
        unix_s: float,
        *,
        relapse: bool = False,
    ) -> list[Finding]:
        """Record damage, and return the parts of it that were not known."""
        if damage.trap:
            self._change(self.at(damage.extent, status), trap=True)
        extent, exact, trap, errno = damage
        return self._add(
            Finding(extent, exact, status, source, unix_s, errno=errno, trap=trap, relapse=relapse)
        )

    def add_corrupt(self, segment: Fingerprint, part: Extent, unix_s: float) -> list[Finding]:
        """Record all or a part of a segment that differs, and return what was not known."""
        like = Finding(part, True, "corrupt", "signature", unix_s, wrong_data=(segment,))
        return self._add(like)

    def _add(self, like: Finding) -> list[Finding]:
        parts = self._bytes_of(like.status).gaps(like.extent)
        new = [dataclasses.replace(like, extent=part) for part in parts]
        for finding in new:
            self._cut("healed", finding.extent)
            self._insert(finding)
        self._keep_limit()
        return new

    def note_harmless(self, extent: Extent) -> None:
        """Each sector here has failed and left the drive well, so none of them is a trap."""
        for trap in [finding for finding in self.at(extent, "unreadable") if finding.trap]:
            [part] = self._cut("unreadable", trap.extent.clipped(extent))
            self._insert(dataclasses.replace(part, exact=True, trap=False, locations=()))

    def add_weak(self, damage: Damage, reason: Reason, unix_s: float) -> list[Finding]:
        """Return the place if it is new. An exact one takes the place of a wide one round it."""
        known = self._change(self.at(damage.extent, "weak"), seen_unix_s=unix_s, quiet_s=None)
        if not known:
            place = Finding(damage.extent, damage.exact, "weak", "read", unix_s)
            self._insert(place := dataclasses.replace(place, reason=reason, seen_unix_s=unix_s))
            self._keep_limit()
            return [place]
        if damage.exact and [(f.exact, f.reason) for f in known] == [(False, reason)]:
            self._cut("weak", known[0].extent)
            self._insert(
                dataclasses.replace(known[0], extent=damage.extent, exact=True, locations=())
            )
        return []

    def set_quiet(self, place: Finding, quiet_s: float | None) -> None:
        self._change([place], quiet_s=quiet_s)

    def drop_weak(self, place: Finding) -> None:
        self._cut("weak", place.extent)

    def note_refreshed(self, extent: Extent) -> None:
        self._cut("weak", extent)

    def note_lost(self, extent: Extent, sites: tuple[DamageSite, ...], unix_s: float) -> None:
        """Note a place that reads, or is about to, but without the data that belongs there."""
        self._cut("corrupt", extent)
        self._cut("healed", extent)
        self._insert(Finding(extent, True, "corrupt", "mend", unix_s, locations=sites))
        self._keep_limit()

    def note_own_sectors(self, own: OwnSectors) -> None:
        """Should a place read again, these writes are no sign that a program has written there."""
        for finding in self.at(own.part, "unreadable") + self.at(own.part, "corrupt"):
            if (sites := tuple(map(own.left_out_of, finding.locations))) != finding.locations:
                self._change([finding], locations=sites)

    def end_relapses(self, extent: Extent) -> list[Finding]:
        """Make ordinary findings of the relapses here, and return them."""
        relapses = [finding for finding in self.at(extent, "unreadable") if finding.relapse]
        return self._change(relapses, relapse=False, acknowledged=False)

    def heal(self, extent: Extent, status: Status) -> list[Finding]:
        """Note that an extent is sound, and return what that heals."""
        cut = self._cut(status, extent)
        lost = RangeSet.of(f.extent for f in self.at(extent, "corrupt") if f.lacks_data)
        for part in self.unreadable.within(extent):  # a bad sector outlasts a corrupt file on it
            lost.add(part)
        healed = [
            dataclasses.replace(finding, status="healed", extent=part, reread=False, wrong_data=())
            for finding in cut
            for part in lost.gaps(finding.extent)
        ]
        for finding in healed:
            self._cut("healed", finding.extent)
            self._insert(finding)
        self._keep_limit()
        return healed

    def note_read(self, extent: Extent) -> list[Finding]:
        """Heal what reads again for no known reason, unless a file may have lost its data by it."""
        for finding in self.at(extent, "unreadable"):
            if any(site.evidence for site in finding.locations):
                for part in self.corrupt.gaps(finding.extent.clipped(extent)):
                    changes: dict[str, Any] = {"status": "corrupt", "trap": False, "reread": True}
                    self._insert(dataclasses.replace(finding, extent=part, **changes))
        return self.heal(extent, "unreadable")

    def end_rereads(self, extent: Extent) -> list[Finding]:
        """Heal what had read again here, and return it."""
        parts = [f.extent.clipped(extent) for f in self.at(extent, "corrupt") if f.reread]
        return [finding for part in parts for finding in self.heal(part, "corrupt")]

    def acknowledge(self) -> list[Finding]:
        """Acknowledge every open finding, and return those that were not."""
        new = [finding for finding in self if finding.needs_attention]
        return self._change(new, acknowledged=True, relapse=False)

    def set_locations(self, asked: Finding, sites: tuple[DamageSite, ...]) -> bool:
        """Note what lies at a finding, and say whether it is still there."""
        there = self.at(asked.extent, asked.status) + self.at(asked.extent, "healed")
        return bool(self._change([f for f in there if f.key == asked.key], locations=sites))

    def _change(self, chosen: list[Finding], **changes: Any) -> list[Finding]:
        changed = [dataclasses.replace(finding, **changes) for finding in chosen]
        for finding in changed:
            self._lists[finding.status][self._touching(finding.status, finding.extent)] = [finding]
        return changed

    def _touching(self, status: Status, extent: Extent) -> slice:
        group = self._lists[status]
        low = bisect_left(group, extent.start + 1, key=lambda finding: finding.extent.end)
        return slice(low, bisect_left(group, extent.end, key=_start))

    def _bytes_of(self, status: Status) -> RangeSet:
        return RangeSet() if status == "healed" else getattr(self, status)

    def _insert(self, finding: Finding) -> None:
        """Add a finding, joined to a neighbour that it touches unless that is acknowledged."""
        group = self._lists[finding.status]
        low = high = bisect_left(group, finding.extent.start, key=_start)
        if low and _continues(group[low - 1], finding):
            low -= 1
            finding = _joined(group[low], finding)
        if high < len(group) and _continues(finding, group[high]):
            finding = _joined(finding, group[high])
            high += 1
        group[low:high] = [finding]
        self._bytes_of(finding.status).add(finding.extent)

    def _cut(self, status: Status, extent: Extent) -> list[Finding]:
        """Take an extent out of the findings of one status, and return what was there."""
        touched = self.at(extent, status)
        if not touched:
            return []
        hole = RangeSet.of([extent])
        self._lists[status][self._touching(status, extent)] = [
            dataclasses.replace(finding, extent=rest)
            for finding in touched
            for rest in hole.gaps(finding.extent)
        ]
        self._bytes_of(status).remove(extent)
        return [dataclasses.replace(f, extent=f.extent.clipped(extent)) for f in touched]

    def _keep_limit(self) -> None:
        count = sum(map(len, self._lists.values()))
        if count <= FINDINGS_MAX:
            return
        # Healed findings merge first: that hides nothing, and leaves no good sector unread.
        gaps = sorted(
            (status != "healed", group[i].extent.start - group[i - 1].extent.end, status, i)
            for status, group in self._lists.items()
            for i in range(1, len(group))
        )
        closing = {(status, index) for _, _, status, index in gaps[: count - _MERGE_DOWN_TO]}
        for status, group in self._lists.items():
            merged: list[Finding] = []
            for index, finding in enumerate(group):
                if (status, index) in closing:
                    finding = _joined(merged.pop(), finding)
                    self._bytes_of(status).add(finding.extent)
                merged.append(finding)
            group[:] = merged


def _start(finding: Finding) -> int:
    return finding.extent.start


def _continues(low: Finding, high: Finding) -> bool:
    alike = attrgetter("acknowledged", "trap", "relapse", "reason")
    if (low.lacks_data or high.lacks_data) and _gist(low) != _gist(high):
        return False  # each names its own file
    return low.extent.end == high.extent.start and alike(low) == alike(high)


def _gist(finding: Finding) -> object:
    sites = [(site.what, site.fate, site.one_of_several) for site in finding.locations]
    return finding.source, finding.reread, sites


def _joined(low: Finding, high: Finding) -> Finding:
    older = min(low, high, key=lambda finding: finding.found_unix_s)
    parts = (one.unlocated(one.extent) if one.locations else one for one in (low, high))
    return dataclasses.replace(
        older,
        wrong_data=sum((one.wrong_data for one in parts), ())[:FINGERPRINTS_MAX],
        extent=Extent(low.extent.start, high.extent.end),
        exact=low.exact and high.exact and low.extent.end == high.extent.start,
        acknowledged=low.acknowledged and high.acknowledged,
        trap=low.trap or high.trap,
        seen_unix_s=max(low.seen_unix_s, high.seen_unix_s),
        quiet_s=low.quiet_s and high.quiet_s and min(low.quiet_s, high.quiet_s),
        locations=older.locations if older.status == "healed" or older.lacks_data else (),
    )
