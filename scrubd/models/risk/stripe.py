"""A stripe's failure, and unreadable sectors in its rebuild (Hughes and Murray, sections 6, 7)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrubd.models.weibull import YEAR_H


def failure_counts(
    failures: Sequence[float], parity: int, survivals: Sequence[float] | None = None
) -> NDArray[np.float64]:
    """Return in row i, column j the chance that j of the first i disks fail and the rest survive.

    The last column, parity + 1, stands for that many or more. It is summed and never taken as
    1 minus the others, so that it keeps its digits however small it is.
    """
    counts = np.zeros((len(failures) + 1, parity + 2))
    counts[0, 0] = 1
    for disk, failure in enumerate(failures):
        before, after = counts[disk], counts[disk + 1]
        after[:-1] = before[:-1] * (1 - failure if survivals is None else survivals[disk])
        after[-1] = before[-1]
        after[1:] += before[:-1] * failure
    return counts


def more_fail_than(parity: int, failures: Sequence[float]) -> float:
    """Return the chance that more than `parity` disks fail, given each one's own chance."""
    return min(1.0, float(failure_counts(failures, parity)[-1, -1]))


def afr_of_mtbf(mtbf_h: float) -> float:
    """Return the annual failure rate as datasheets reckon it, for an MTBF of a year or more."""
    return YEAR_H / mtbf_h


@dataclass(frozen=True)
class Stripe:
    drives: int
    parity: int
    afr: float
    predicted: float = 0.0  # the share of failures that SMART foretells in time for a copy
    replace_h: float | None = None  # until a failed drive is rebuilt; None is never

    def yearly_loss(self) -> float:
        """Return the chance that more drives are down at once than parity covers, in a year."""
        failure = self.afr * (1 - self.predicted)
        unattended = more_fail_than(self.parity, [failure] * self.drives)
        if self.replace_h is None or failure == 1:
            return unattended
        # Each failure opens a window, in which `parity` of the others must fail too.
        rate = -math.log1p(-failure)
        in_window = -math.expm1(-rate * self.replace_h / YEAR_H)
        fatal = 1.0
        if self.parity:
            fatal = more_fail_than(self.parity - 1, [in_window] * (self.drives - 1))
        return min(unattended, -math.expm1(-self.drives * rate * fatal))


@dataclass(frozen=True)
class Rebuild:
    """A rebuild with no parity to spare, so that one unreadable sector loses data."""

    drives: int
    parity: int
    size_bytes: int
    errors_per_bit: float

    @property
    def read_bytes(self) -> int:
        return (self.drives - self.parity) * self.size_bytes

    @property
    def expected_errors(self) -> float:
        return self.errors_per_bit * 8 * self.read_bytes

    @property
    def probability(self) -> float:
        return -math.expm1(-self.expected_errors)
