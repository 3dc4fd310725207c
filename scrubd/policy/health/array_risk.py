"""Li, Miller and Long's monitor: an array's chance of losing data, and what would lower it most.

Members fail independently, each at the steady rate that its verdict gives, and are rebuilt in a
set time. One that is missing now counts as missing all year, since nobody has replaced it yet.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scrubd.core.arrays import ArrayMember, RedundancyGroup, RedundantArray
from scrubd.core.units import WEEK_S, YEAR_S
from scrubd.policy.health.verdict import Health, chance_or_typical

REPLACE_IN_S = WEEK_S  # from a failure to the end of its rebuild
# A replacement must take at least this share off the chance to be worth a disk.
_GAIN_MIN = 0.1


class Condition(NamedTuple):
    failures_per_year: float
    has_holes: bool  # unreadable sectors, which a rebuild would need

    @classmethod
    def of(cls, health: Health, unreadable_bytes: int = 0) -> "Condition":
        return cls(-math.log1p(-chance_or_typical(health)), bool(unreadable_bytes))


_NEW = Condition.of(Health())


@dataclass(frozen=True)
class ArrayRisk:
    array: RedundantArray
    loss_probability: float | None  # within a year; None if the layout is not known
    replace: ArrayMember | None = None
    loss_probability_after: float | None = None


def array_risks(
    arrays: Sequence[RedundantArray],
    disks: Mapping[str, Condition],
    replace_in_s: float = REPLACE_IN_S,
) -> list[ArrayRisk]:
    """`disks` goes by device. One that it lacks counts as a hard disk with nothing against it."""
    model = _LossModel(arrays, disks, replace_in_s / YEAR_S)
    return [model.risk(array) for array in arrays]


class _LossModel:
    def __init__(
        self, arrays: Sequence[RedundantArray], disks: Mapping[str, Condition], down_years: float
    ) -> None:
        self._arrays = {array.device: array for array in arrays if array.device and array.groups}
        self._disks = disks
        self._down_years = down_years

    def risk(self, array: RedundantArray) -> ArrayRisk:
        if not array.groups:
            return ArrayRisk(array, None)
        rates = [self._losses_per_year(group) for group in array.groups]
        loss = -math.expm1(-sum(rates))

        def loss_without(member: ArrayMember) -> float:
            renewed = (
                self._losses_per_year(group, member) if member in group.members else rate
                for group, rate in zip(array.groups, rates, strict=True)
            )
            return -math.expm1(-sum(renewed))

        members = (member for group in array.groups for member in group.members)
        suspects = [m for m in members if not m.rests_on or self._condition(m.rests_on) != _NEW]
        best = min(suspects, key=loss_without, default=None)
        if best is None or loss_without(best) >= loss * (1 - _GAIN_MIN):
            return ArrayRisk(array, loss)
        return ArrayRisk(array, loss, best, loss_without(best))

    def _condition(self, rests_on: tuple[str, ...]) -> Condition:
        parts = [
            Condition(sum(map(self._losses_per_year, self._arrays[device].groups)), False)
            if device in self._arrays
            else self._disks.get(device, _NEW)
            for device in rests_on
        ]
        return Condition(sum(p.failures_per_year for p in parts), any(p.has_holes for p in parts))

    def _losses_per_year(self, group: RedundancyGroup, renewed: ArrayMember | None = None) -> float:
        # Two members on one disk fail as one, and count as two.
        sharing = Counter(member.rests_on for member in group.members if member is not renewed)
        spare = group.tolerates - sharing.pop((), 0)
        units = [(self._condition(rests_on), count) for rests_on, count in sharing.items()]
        units += [(_NEW, 1)] * (renewed is not None)
        # A member with holes is already lost for some data. Those of two hardly ever coincide.
        cases = [(units, spare)] + [
            (units[:index] + units[index + 1 :], spare - count)
            for index, (condition, count) in enumerate(units)
            if condition.has_holes
        ]
        return max(self._rate_of_exceeding(*case) for case in cases)

    def _rate_of_exceeding(self, units: list[tuple[Condition, int]], spare: int) -> float:
        """Return how often a year a failure brings the number of lost members above `spare`."""
        if spare < 0:
            return math.inf
        total = 0.0
        for index, (condition, count) in enumerate(units):
            chances = [1.0] + [0.0] * spare  # that so many of the others are down
            for other, other_count in units[:index] + units[index + 1 :]:
                up = 1 / (1 + other.failures_per_year * self._down_years)
                shifted = [0.0] * other_count + chances
                chances = [up * a + (1 - up) * b for a, b in zip(chances, shifted, strict=False)]
            if fatal := sum(chances[max(spare + 1 - count, 0) :]):
                total += condition.failures_per_year * fatal
        return total
