"""Standing down while a disk is hot."""

from dataclasses import dataclass

from scrubd.config.settings import Policy
from scrubd.core.units import MINUTE_S
from scrubd.policy.schedule.pace import LONG_AGO_S

COOLER_CELSIUS = 3
_HARD_DISK_CELSIUS, _FLASH_CELSIUS = 55, 70
_WELL_BELOW_CELSIUS = 10
_COLDEST_CELSIUS, _HOTTEST_CELSIUS = -40, 115
_FRESH_S = 20 * MINUTE_S  # a disk that went to sleep hot gives no reading that says it cooled


def is_temperature(celsius: float) -> bool:
    """Say whether a working drive can be at this. With no sensor, it may say 0, -1 or 128."""
    return _COLDEST_CELSIUS <= celsius <= _HOTTEST_CELSIUS and celsius not in (0, -1)


def limit_celsius(policy: Policy, *, flash: bool) -> float | None:
    if policy.max_temperature_celsius == "auto":
        return _FLASH_CELSIUS if flash else _HARD_DISK_CELSIUS
    return policy.max_temperature_celsius


@dataclass
class Heat:
    celsius: float | None = None
    hot: bool = False
    alarm: bool = False  # the drive itself warns of its temperature
    _read_s: float = LONG_AGO_S

    def note(self, celsius: float | None, now_s: float) -> None:
        self.celsius, self._read_s = celsius, now_s

    def lingers(self, limit: float | None) -> bool:
        """A disk that cools in each rest, and heats up in each burst, has been hot only once."""
        if limit is None:
            return False
        return self.celsius is None or self.celsius > limit - _WELL_BELOW_CELSIUS

    def too_hot(self, limit: float, now_s: float) -> bool:
        """An unknown temperature stops nothing."""
        if self.celsius is None or now_s - self._read_s > _FRESH_S:
            return False
        return self.celsius > limit - COOLER_CELSIUS if self.hot else self.celsius >= limit

    def follow(self, limit: float, now_s: float) -> bool:
        """As `too_hot`, and remember the answer: a hot disk must cool well below the limit."""
        self.hot = self.too_hot(limit, now_s)
        return self.hot
