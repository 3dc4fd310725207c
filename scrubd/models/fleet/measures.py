"""What a simulation yields: a history of errors, and the figures by which policies are compared."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from scrubd.models.fleet.columns import ArrayTable
from scrubd.models.fleet.sector_errors import Floats, Ints
from scrubd.models.weibull import YEAR_H


@dataclass
class ErrorHistory(ArrayTable):
    """One row per error. An error that was never found counts as found at the horizon."""

    disk: Ints
    cluster: Ints  # its number on that disk
    offset_bytes: Floats
    born_h: Floats
    found_h: Floats


@dataclass(frozen=True)
class FleetTally:
    """Sums over disks, so that the tallies of batches add up to that of the fleet."""

    disks: float = 0
    disk_hours: float = 0
    read_bytes: float = 0
    hit_disks: float = 0  # those that got an error
    hit_read_bytes: float = 0
    latent_share: float = 0  # of a disk's life, in which it held an error that nobody knew of
    latent_share_squared: float = 0
    errors: float = 0
    error_hours: float = 0
    clusters: float = 0
    cluster_hours: float = 0  # from the trigger until any of the cluster's errors was found

    def __add__(self, other: "FleetTally") -> "FleetTally":
        return FleetTally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def mlet(self) -> float:
        """The paper's mean latent error time: a share of the time, despite its name."""
        return self.latent_share / self.disks

    @property
    def mlet_ci95(self) -> tuple[float, float]:
        variance = max(self.latent_share_squared / self.disks - self.mlet**2, 0)
        margin = 1.96 * math.sqrt(variance / max(self.disks - 1, 1))
        return max(self.mlet - margin, 0), min(self.mlet + margin, 1)

    @property
    def error_latent_h(self) -> float | None:
        return self.error_hours / self.errors if self.errors else None

    @property
    def first_detection_h(self) -> float | None:
        return self.cluster_hours / self.clusters if self.clusters else None

    @property
    def read_tb_per_year(self) -> float:
        return self.read_bytes / 1e12 / (self.disk_hours / YEAR_H)

    @property
    def hit_read_tb_per_year(self) -> float | None:
        """The same for the disks that got an error, whose cost the fleet's mean hides."""
        return ratio(
            self.hit_read_bytes / 1e12, self.hit_disks * self.disk_hours / self.disks / YEAR_H
        )


def ratio(value: float | None, base: float | None) -> float | None:
    """Return one figure as a multiple of another, unless the fleet had no error to give them."""
    return value / base if value is not None and base else None


def tally_errors(
    history: ErrorHistory, read_bytes: Floats, group_of_disk: Ints, groups: int, horizon_h: float
) -> Floats:
    """Return, for each group of disks, the sums of a Tally from `hit_disks` on."""
    disks = len(group_of_disk)

    def per_disk(disk: Ints, values: Floats | None = None) -> Floats:
        return np.bincount(disk, values, disks).astype(np.float64)

    share = per_disk(*_exposed_h(history, horizon_h)) / horizon_h
    cluster_disk, cluster_h = _first_detections_h(history)
    errors = per_disk(history.disk)
    columns = (
        np.sign(errors),
        np.sign(errors) * read_bytes,
        share,
        share**2,
        errors,
        per_disk(history.disk, history.found_h - history.born_h),
        per_disk(cluster_disk),
        per_disk(cluster_disk, cluster_h),
    )
    return np.column_stack([np.bincount(group_of_disk, column, groups) for column in columns])


def _exposed_h(history: ErrorHistory, horizon_h: float) -> tuple[Ints, Floats]:
    """Return each error's disk, and the part of its latent time that no earlier error shares."""
    # Laying the disks' lives end to end lets one running maximum serve them all.
    shift_h = history.disk * 2 * horizon_h
    order = np.argsort(history.born_h + shift_h, kind="stable")
    born_h, found_h = (history.born_h + shift_h)[order], (history.found_h + shift_h)[order]
    born_h[1:] = np.maximum(born_h[1:], np.maximum.accumulate(found_h)[:-1])
    return history.disk[order], np.maximum(found_h - born_h, 0)


def _first_detections_h(history: ErrorHistory) -> tuple[Ints, Floats]:
    """Return each cluster's disk, and the time from its first error to its first detection."""
    cluster = history.disk * (history.cluster.max(initial=0) + 1) + history.cluster
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
    born_h = np.minimum.reduceat(history.born_h[order], starts)
    found_h = np.minimum.reduceat(history.found_h[order], starts)
    return history.disk[order[starts]], found_h - born_h
