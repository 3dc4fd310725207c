"""Oprea and Juels' model of latent sector errors: when a cluster starts, and how it spreads.

Every random number is a hash of the seed, the disk, the cluster and the error. So all policies
meet the same errors however they are batched, and only the errors that happen are ever drawn.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from scrubd.core.units import GIB, MIB
from scrubd.models.fleet.wear import Wear

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]
Mask = NDArray[np.bool_]

MONTH_H = 720
YOUNG_H = 2 * MONTH_H
STUDY_H = 24 * MONTH_H
AGE_CLUSTER = 0  # a disk's usage clusters are numbered from 1


class _Draw(IntEnum):
    AGE = 0
    COUNT = 1
    CENTRE = 2
    LIFE_RADIUS = 3
    LIFE_ANGLE = 4
    WORN = 5
    GAP = 6
    DISTANCE = 7


def subkeys(keys: Keys, number: Ints | int) -> Keys:
    """Return output `number` of the SplitMix64 generator that starts at each key."""
    steps = np.atleast_1d(number).astype(np.uint64) + np.uint64(1)
    mixed = keys + steps * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def disk_keys(seed: int, disks: range) -> Keys:
    fleet = subkeys(np.array([seed], dtype=np.uint64), 0)
    return subkeys(fleet, np.arange(disks.start, disks.stop))


def _uniform(keys: Keys, draw: _Draw, index: Ints | int = 0) -> Floats:
    """Return numbers between 0 and 1, both excluded."""
    bits = subkeys(keys, index * len(_Draw) + draw.value) >> np.uint64(12)
    return (bits.astype(np.float64) + 0.5) / 2.0**52


@dataclass(frozen=True)
class ErrorModel:
    """A kind of disk and its life. The defaults are the paper's set-up, without usage errors.

    Where the paper gives only a range or a graph, we chose: the share of age errors (it has 1% to
    4%), the tails of a cluster's distances and gaps, and a steady workload in place of its trace.
    Its chance of x further errors is read as that of at least x, and its "variance" of usage as a
    standard deviation.
    """

    size_bytes: int = 500 * 10**9
    horizon_h: float = STUDY_H
    used: bool = False  # starts past its youth, and anywhere on the way to its next usage error
    age_share: float = 0.025  # of new disks, which get a cluster by age within 24 months
    young_factor: float = 0.5  # of the later rate of such clusters, in the first two months
    errors_per_byte: float = 0  # the paper's BER; 0 for no usage errors
    read_weight: float = 3  # a byte written wears the disk as much as this many read
    read_bytes_per_h: float = 0.6e9
    written_bytes_per_h: float = 0.6e9
    life_deviation: float = 0.2  # of the mean wear between usage errors
    life_min: float = 0.01  # likewise
    further_errors_max: int = 100
    # Cumulative shares, linear in between. Distances end at half the disk.
    distances_bytes: tuple[tuple[float, float], ...] = (
        (0, 0), (0.5, 10 * MIB), (0.8, 128 * MIB), (0.9, GIB),
    )  # fmt: skip
    gaps_h: tuple[tuple[float, float], ...] = ((0, 0), (0.8, 1), (0.9, 24), (1, 720))

    @property
    def young_h(self) -> float:
        """For how long the simulated disk counts as young."""
        return 0 if self.used else min(YOUNG_H, self.horizon_h)

    @property
    def age_clusters_per_h(self) -> float:
        return self.age_share / (STUDY_H - (1 - self.young_factor) * YOUNG_H)

    def with_wear(self, wear: Wear) -> "ErrorModel":
        return replace(self, errors_per_byte=wear.errors_per_byte, read_weight=wear.read_weight)

    def wear_bytes(self, duration_h: Floats | float, scrubbed_bytes: Floats | float) -> Floats:
        """Return the wear of the workload and of scrubbing, in bytes written."""
        read_bytes = np.multiply(self.read_bytes_per_h, duration_h) + scrubbed_bytes
        return np.asarray(self.written_bytes_per_h * duration_h + read_bytes / self.read_weight)

    def age_trigger_h(self, disks: Keys) -> Floats:
        """Return when each disk's one cluster by age starts: for most, long past the horizon."""
        if not self.age_share:
            return np.full(len(disks), np.inf)
        full_rate_h = _uniform(subkeys(disks, AGE_CLUSTER), _Draw.AGE) / self.age_clusters_per_h
        return np.minimum(
            full_rate_h / self.young_factor, full_rate_h + (1 - self.young_factor) * self.young_h
        )

    def life_bytes(self, disks: Keys, number: Ints | int) -> Floats:
        """Return the wear that each disk takes from one usage cluster to that of this number."""
        if not self.errors_per_byte:
            return np.full(len(disks), np.inf)
        clusters = subkeys(disks, number)
        radius = np.sqrt(-2 * np.log(_uniform(clusters, _Draw.LIFE_RADIUS)))
        normal = radius * np.cos(2 * np.pi * _uniform(clusters, _Draw.LIFE_ANGLE))
        life = np.maximum(1 + self.life_deviation * normal, self.life_min)
        if self.used:
            life *= np.where(np.equal(number, 1), _uniform(clusters, _Draw.WORN), 1)
        return np.asarray(life / self.errors_per_byte)

    def further_errors(self, clusters: Keys) -> Ints:
        """Return how many errors follow each trigger: P(at least x) = 1.04 x^-0.185 - 0.42."""
        count = ((_uniform(clusters, _Draw.COUNT) + 0.42) / 1.04) ** (-1 / 0.185)
        return np.minimum(count, self.further_errors_max).astype(np.int64)

    def gap_h(self, clusters: Keys, index: Ints) -> Floats:
        """Return the time from the previous error to this one. Error 0 is the trigger."""
        shares, gaps_h = zip(*self.gaps_h, strict=True)
        return np.where(index, np.interp(_uniform(clusters, _Draw.GAP, index), shares, gaps_h), 0)

    def offset_bytes(self, clusters: Keys, index: Ints) -> Floats:
        """Return where an error lies: on either side of its trigger, wrapping at the ends."""
        shares, distances = zip(*self.distances_bytes, (1, np.inf), strict=True)
        side = 2 * _uniform(clusters, _Draw.DISTANCE, index) - 1
        distance = np.interp(np.abs(side), shares, np.minimum(distances, self.size_bytes / 2))
        centre = _uniform(clusters, _Draw.CENTRE) * self.size_bytes
        offset = np.where(index, centre + np.copysign(distance, side), centre)
        return np.asarray(np.floor(offset) % self.size_bytes)
