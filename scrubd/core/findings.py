"""What is wrong with one disk, and what was wrong and reads well again."""

import dataclasses
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from scrubd.core.ranges import Extent, RangeSet

FINDINGS_MAX = 10_000
_MERGE_DOWN_TO = 9_900  # so that merging is not needed again at once

Status = Literal["unreadable", "corrupt", "healed"]
Source = Literal["read", "smart", "signature"]
STATUSES: tuple[Status, ...] = ("unreadable", "corrupt", "healed")
SOURCES: tuple[Source, ...] = ("read", "smart", "signature")


class Damage(NamedTuple):
    extent: Extent
    exact: bool  # every sector of it was tried


@dataclass(frozen=True, slots=True)
class Finding:
    extent: Extent
    exact: bool
    status: Status
    source: Source
    found_unix_s: float
    acknowledged: bool = False
    locations: tuple[dict[str, Any], ...] = ()  # as `scrubd locate --json` gives them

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
        for finding in sorted(findings, key=_start):
            self._lists[finding.status].append(finding)
            self._bytes_of(finding.status).add(finding.extent)

    def __iter__(self) -> Iterator[Finding]:
        return iter(sorted((f for group in self._lists.values() for f in group), key=_start))

    def count_new(self, status: Status) -> int:
        return sum(finding.needs_attention for finding in self._lists[status])

    def add(self, damage: Damage, status: Status, source: Source, unix_s: float) -> list[Finding]:
        """Record damage, and return the parts of it that were not known."""
        new = [
            Finding(part, damage.exact, status, source, unix_s)
            for part in self._bytes_of(status).gaps(damage.extent)
        ]
        for finding in new:
            self._cut("healed", finding.extent)
            self._insert(finding)
        self._keep_limit()
        return new

    def heal(self, extent: Extent, status: Status) -> list[Finding]:
        """Note that an extent is sound, and return what that heals."""
        healed = [dataclasses.replace(f, status="healed") for f in self._cut(status, extent)]
        for finding in healed:
            self._cut("healed", finding.extent)
            self._insert(finding)
        self._keep_limit()
        return healed

    def acknowledge(self) -> list[Finding]:
        """Acknowledge every open finding, and return those that were not."""
        return self._change(lambda finding: finding.needs_attention, acknowledged=True)

    def set_locations(self, asked: Finding, locations: tuple[dict[str, Any], ...]) -> bool:
        """Note what lies at a finding, and say whether it is still there."""
        return bool(self._change(lambda finding: finding.key == asked.key, locations=locations))

    def _change(self, chosen: Callable[[Finding], bool], **changes: Any) -> list[Finding]:
        changed = []
        for group in self._lists.values():
            for index, finding in enumerate(group):
                if chosen(finding):
                    group[index] = dataclasses.replace(finding, **changes)
                    changed.append(group[index])
        return changed

    def _bytes_of(self, status: Status) -> RangeSet:
        return {"unreadable": self.unreadable, "corrupt": self.corrupt}.get(status, RangeSet())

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
        group = self._lists[status]
        low = bisect_left(group, extent.start + 1, key=lambda finding: finding.extent.end)
        high = bisect_left(group, extent.end, key=_start)
        touched = group[low:high]
        if not touched:
            return []
        hole = RangeSet.of([extent])
        group[low:high] = [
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
    return low.extent.end == high.extent.start and low.acknowledged == high.acknowledged


def _joined(low: Finding, high: Finding) -> Finding:
    older = min(low, high, key=lambda finding: finding.found_unix_s)
    return dataclasses.replace(
        older,
        extent=Extent(low.extent.start, high.extent.end),
        exact=low.exact and high.exact and low.extent.end == high.extent.start,
        acknowledged=low.acknowledged and high.acknowledged,
        locations=older.locations if older.status == "healed" else (),
    )
