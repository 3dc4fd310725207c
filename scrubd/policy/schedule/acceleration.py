"""Reading outward from new errors, since errors come in clusters."""

from dataclasses import dataclass, field

from scrubd.core.ranges import Extent, RangeSet, round_down
from scrubd.core.units import DAY_S, GIB
from scrubd.policy.schedule.order import Layout
from scrubd.policy.schedule.pace import Pacer
from scrubd.policy.window_sum import WindowSum

NEAR_BYTES = GIB  # on each side of an error; read even when the allowance is used up
_ALLOWANCE_WINDOW_S = 30 * DAY_S  # in which acceleration reads at most one disk's worth
_FOCUSES_MAX = 64


@dataclass
class Sweep:
    """One spell of acceleration."""

    until_s: float
    pacer: Pacer = field(default_factory=Pacer)
    newest_bytes: int | None = None  # the error round which the whole disk is read
    near: list[int] = field(default_factory=list)  # errors whose surroundings are not yet read
    covered: RangeSet = field(default_factory=RangeSet)
    piece: Extent | None = None  # what is left of the region-sized piece being read
    piece_is_near: bool = False
    in_order_bytes: int = 0  # for an error with no address: how much more to read at the cursor


@dataclass
class Acceleration:
    sweep: Sweep | None = None
    used_bytes: WindowSum = field(default_factory=lambda: WindowSum(_ALLOWANCE_WINDOW_S))

    def start(self, offset_bytes: int | None, layout: Layout, until_s: float, swept: bool) -> None:
        """Take a new error. `swept` says that this sweep came upon it, and so is there already."""
        sweep = self.sweep = self.sweep or Sweep(until_s)
        sweep.until_s = until_s
        if offset_bytes is None:
            sweep.in_order_bytes = layout.size_bytes
            return
        others = [at for at in sweep.near if abs(at - offset_bytes) > layout.region_bytes]
        sweep.near = [offset_bytes, *others][:_FOCUSES_MAX]
        sweep.newest_bytes = offset_bytes
        if not swept:
            error = Extent(offset_bytes, offset_bytes + 1)
            sweep.covered.remove(layout.segments_round(error, max(NEAR_BYTES, layout.region_bytes)))
            sweep.piece = None
            sweep.pacer = Pacer()  # its first burst starts at once

    def settle(self, layout: Layout, now_s: float) -> Sweep | None:
        """Choose the next piece, or end the sweep. With no piece, it reads at the cursor."""
        sweep = self.sweep
        if sweep and now_s < sweep.until_s:
            if sweep.piece is None:
                self._choose(sweep, layout, now_s)
            if sweep.piece or (sweep.in_order_bytes > 0 and self.allowed(layout, now_s)):
                return sweep
        self.sweep = None
        return None

    def note_read(self, extent: Extent, now_s: float, *, in_order: bool) -> None:
        self.used_bytes.add(extent.length, now_s)
        if not (sweep := self.sweep):
            return
        sweep.pacer.spend(extent.length)
        sweep.in_order_bytes -= extent.length
        if not in_order:
            sweep.covered.add(extent)
            if sweep.piece and sweep.piece.start == extent.start:
                rest = Extent(extent.end, sweep.piece.end)
                sweep.piece = rest if rest.length > 0 else None

    def allowed(self, layout: Layout, now_s: float) -> bool:
        return self.used_bytes.total(now_s) < layout.size_bytes

    def _choose(self, sweep: Sweep, layout: Layout, now_s: float) -> None:
        while sweep.near:
            sweep.piece = _outward(sweep.near[0], NEAR_BYTES, sweep.covered, layout)
            if sweep.piece:
                sweep.piece_is_near = True
                return
            del sweep.near[0]
        sweep.piece_is_near = False
        if sweep.newest_bytes is not None and self.allowed(layout, now_s):
            sweep.piece = _outward(sweep.newest_bytes, layout.size_bytes, sweep.covered, layout)


def _outward(
    focus_bytes: int, reach_bytes: int, covered: RangeSet, layout: Layout
) -> Extent | None:
    """Return the nearest unread piece: the one centred on the focus, then above and below."""
    region_bytes = layout.region_bytes
    zone = layout.segments_round(Extent(focus_bytes, focus_bytes + 1), reach_bytes)
    below_bytes = round_down(region_bytes // 2, layout.segment_bytes)
    start = round_down(focus_bytes, layout.segment_bytes) - below_bytes
    if gaps := covered.gaps(Extent(start, start + region_bytes).clipped(zone)):
        return gaps[0]
    pieces = [
        Extent(gap.start, min(gap.start + region_bytes, gap.end))
        if gap.start > focus_bytes
        else Extent(max(_piece_below(gap.end, layout), gap.start), gap.end)
        for gap in covered.gaps(zone)
    ]
    return min(pieces, key=lambda p: max(p.start - focus_bytes, focus_bytes - p.end), default=None)


def _piece_below(end_bytes: int, layout: Layout) -> int:
    return round_down(end_bytes - layout.region_bytes, layout.segment_bytes)
