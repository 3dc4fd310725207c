"""The paper's three kinds of disk. No maker says which of them a drive is.

They are apart from the model because `--help` lists them, and must work without numpy.
"""

from typing import NamedTuple


class Wear(NamedTuple):
    errors_per_byte: float
    read_weight: float


WEAR_LEVELS = {
    "none": Wear(0, 3),  # errors come by age alone
    "low": Wear(1e-15, 9),
    "medium": Wear(1e-14, 3),
    "high": Wear(10**-13.5, 1),
}
