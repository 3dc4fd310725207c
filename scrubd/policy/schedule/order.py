"""The order in which a pass reads a disk. A pass's position is a step number, not a bitmap."""

from dataclasses import dataclass
from functools import cached_property

from scrubd.config.settings import Policy
from scrubd.core.ranges import Extent, round_down, round_up
from scrubd.core.reads import Geometry


@dataclass(frozen=True)
class Layout:
    """A disk cut into segments and regions.

    The staggered order reads segment 0 of every region, then segment 1 of every region, and so
    on. The last region and the last segment may be short.
    """

    size_bytes: int
    segment_bytes: int
    region_bytes: int
    staggered: bool

    @cached_property
    def steps(self) -> int:
        return -(-self.size_bytes // self.segment_bytes)

    @cached_property
    def _grid(self) -> tuple[int, int, int]:
        """Segments per region, regions, and the rounds in which the last region takes part."""
        per_region = max(self.region_bytes // self.segment_bytes, 1) if self.staggered else 1
        regions = -(-self.steps // per_region)
        return per_region, regions, self.steps - (regions - 1) * per_region

    @property
    def first_round_steps(self) -> int:
        return self._grid[1]

    def extent_at(self, step: int) -> Extent:
        per_region, regions, full_rounds = self._grid
        if step < full_rounds * regions:
            lap, region = divmod(step, regions)
        else:
            lap, region = divmod(step - full_rounds * regions, regions - 1)
            lap += full_rounds
        start = (region * per_region + lap) * self.segment_bytes
        return Extent(start, min(start + self.segment_bytes, self.size_bytes))

    def step_of(self, offset_bytes: int) -> int:
        """Return the step that reads a byte."""
        per_region, regions, full_rounds = self._grid
        region, lap = divmod(offset_bytes // self.segment_bytes, per_region)
        return lap * regions + region - max(lap - full_rounds, 0)

    def segment_at(self, offset_bytes: int) -> Extent:
        start = round_down(offset_bytes, self.segment_bytes)
        return Extent(start, min(start + self.segment_bytes, self.size_bytes))

    def bytes_before(self, step: int) -> int:
        """Return how much a pass has covered when it comes to `step`."""
        if step <= self.step_of(self.size_bytes - 1):
            return step * self.segment_bytes
        return self.size_bytes - (self.steps - step) * self.segment_bytes

    def first_step_above(self, offset_bytes: int, step: int) -> int:
        """Return the first step from `step` on that reads nothing below an offset, or `steps`."""
        per_region, low = self._grid[0], -(-offset_bytes // self.segment_bytes)
        while step < self.steps and (index := self._index_at(step)) < low:
            lap = index % per_region
            index = low + (lap - low) % per_region
            if index < self.steps:
                return self.step_of(index * self.segment_bytes)
            is_last = lap + 1 >= min(per_region, self.steps)
            step = self.steps if is_last else self.step_of((lap + 1) * self.segment_bytes)
        return step

    def bytes_left_below(self, offset_bytes: int, step: int) -> int:
        """Return how much the steps from `step` on read below the start of a segment."""
        per_region, low = self._grid[0], offset_bytes // self.segment_bytes
        region, lap = divmod(self._index_at(step), per_region)
        whole, rest = divmod(low, per_region)
        done = lap * whole + min(region, whole) + min(rest, lap + (whole < region))
        return (low - done) * self.segment_bytes

    def _index_at(self, step: int) -> int:
        return self.extent_at(step).start // self.segment_bytes

    def segments_round(self, extent: Extent, margin_bytes: int = 0) -> Extent:
        """Return the whole segments that hold an extent and a margin on each side of it."""
        wide = Extent(extent.start - margin_bytes, extent.end + margin_bytes)
        return wide.widened(self.segment_bytes).clipped(Extent(0, self.size_bytes))


def layout_for(policy: Policy, geometry: Geometry) -> Layout:
    segment_bytes = round_up(policy.segment_bytes, geometry.logical_bytes)
    region_bytes = round_up(policy.region_bytes, segment_bytes)
    return Layout(geometry.size_bytes, segment_bytes, region_bytes, policy.order == "staggered")
