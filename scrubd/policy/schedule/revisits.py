"""Reading the surroundings of an error again and again, since more errors tend to follow there."""

from dataclasses import dataclass, field

from scrubd.core.ranges import Extent
from scrubd.core.units import DAY_S, HOUR_S
from scrubd.policy.schedule.order import Layout

_OFTEN_S, _OFTEN_FOR_S = HOUR_S, DAY_S
_SELDOM_S, _SELDOM_FOR_S = 6 * HOUR_S, 30 * DAY_S
_SITES_MAX = 128


@dataclass
class RevisitSite:
    window: Extent
    found_s: float
    due_s: float


@dataclass
class Revisits:
    sites: list[RevisitSite] = field(default_factory=list)  # the one due first comes first
    left: Extent | None = None  # of the visit under way

    def add(self, error: Extent, layout: Layout, now_s: float) -> None:
        """Watch a region on each side of an error, as part of a site whose errors are as near."""
        window = layout.segments_round(error, layout.region_bytes)
        kept = []
        for site in self.sites:
            if site.window.overlaps(error):
                window = Extent(
                    min(window.start, site.window.start), max(window.end, site.window.end)
                )
            else:
                kept.append(site)
        kept.sort(key=lambda site: -site.found_s)
        self.sites = [RevisitSite(window, now_s, now_s + _OFTEN_S), *kept][:_SITES_MAX]
        self.sites.sort(key=lambda site: site.due_s)

    def due_in_s(self, layout: Layout, now_s: float) -> float:
        """Return the time until there is something to read; at 0, `left` holds it."""
        while self.left is None and self.sites and self.sites[0].due_s <= now_s:
            site = self.sites.pop(0)
            age_s = now_s - site.found_s
            if (window := layout.segments_round(site.window)).length:
                self.left = window
            if age_s < _SELDOM_FOR_S:
                site.due_s = now_s + (_OFTEN_S if age_s < _OFTEN_FOR_S else _SELDOM_S)
                self.sites = sorted([*self.sites, site], key=lambda site: site.due_s)
        if self.left:
            return 0.0
        return self.sites[0].due_s - now_s if self.sites else float("inf")

    def note_read(self, extent: Extent) -> None:
        if self.left and self.left.overlaps(extent):
            self.left = Extent(extent.end, self.left.end) if extent.end < self.left.end else None
