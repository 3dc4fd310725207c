"""Decides which changes in a drive's SMART reports are news.

Disks live for years with a steady count of damage, and counts flicker. So a count is news only
when it passes its highest value of the last 30 days, and then only if nothing that scrubd
already knows of explains the growth.
"""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TypeVar

from scrubd.core.ranges import round_up
from scrubd.core.text import counted
from scrubd.core.units import DAY_S, MINUTE_S
from scrubd.policy.health.trend import Trend
from scrubd.policy.smart.age import DriveAge, age_despite_a_leap
from scrubd.policy.smart.report import COUNTS, HOT, SmartReport

WINDOW_S = 30 * DAY_S
# A drive may count a 4 KiB sector as eight, and the kernel tries a failed read several times.
GROWTH_PER_FAILED_READ = 8
# How long after its cause growth may show. The first reading after that still gets the benefit.
_AT_ONCE_S = 10 * MINUTE_S
_REPAIR_S = DAY_S
_HISTORY_MAX = 32
_HELIUM_STEP_PERCENT = 10
_REMEMBERED_MAX = 256
_WATCHED = COUNTS | {"past_errors": "errors in the drive's other logs"}
_LOG = "logged_errors"
_T = TypeVar("_T")
_LOW_BITS = 0x0FFF_FFFF  # of an address: all that every one of a drive's logs keeps


@dataclass(frozen=True)
class SmartChanges:
    messages: tuple[str, ...] = ()  # to announce
    new_error: bool = False  # to accelerate
    lbas: tuple[int, ...] = ()  # logical sectors to read first


@dataclass
class Lapsing:
    amount: int
    until_s: float


@dataclass
class SmartWatch:
    """What must be remembered of one drive, across restarts too."""

    serial: str | None = None
    protocol: str | None = None
    health_failed: bool = False
    # By count: the values that may yet be the highest, falling, with the last reading at the end.
    highs: dict[str, list[Lapsing]] = field(default_factory=dict)
    # By count: the growth that is expected, and is no new error.
    expected: dict[str, list[Lapsing]] = field(default_factory=dict)
    # Log entries are known by their content: their hours wrap, and their places roll over.
    seen_entries: list[str] = field(default_factory=list)
    known_lbas: list[int] = field(default_factory=list)
    trend: Trend = field(default_factory=Trend)
    has_baseline: bool = False
    # The alarms and failing attributes that have been announced. They may come and go by the hour.
    complaints: list[str] = field(default_factory=list)
    not_ready: bool = False
    age: DriveAge = field(default_factory=DriveAge)
    age_before: DriveAge = field(default_factory=DriveAge)  # without the last report
    told_helium_percent: int | None = None  # the lowest level that has been announced

    def accept_reset(self) -> bool:
        """Say whether the drive's hours were reset, and nobody had acknowledged that."""
        if is_new := self.age.counter == "reset" and not self.age.accepted:
            self.age = replace(self.age, accepted=True)
        return is_new

    def note_failed_reads(self, count: int, now_s: float) -> None:
        """Take note of scrubd's own failed reads, which the drive will count too."""
        # ATA 198 waits for the drive's next scan, and reallocation for the next write.
        late = ["reallocated_sectors"]
        if self.protocol in (None, "ATA"):
            late.append("uncorrectable_errors")
        for name in (*_WATCHED, _LOG):
            wait_s = WINDOW_S if name in late else _AT_ONCE_S
            # To the minute, so that a flood of failed reads does not swell every save.
            until_s = round_up(math.ceil(now_s + wait_s), MINUTE_S)
            self._expect(name, count * GROWTH_PER_FAILED_READ, until_s)

    def note_tries(self, count: int, now_s: float) -> None:
        """Take note of reads by a command that fail, or are about to. They excuse no new sector."""
        until_s = round_up(math.ceil(now_s + _AT_ONCE_S), MINUTE_S)
        for name in (*self._counts_of_reads, "past_errors", _LOG):
            self._expect(name, count * GROWTH_PER_FAILED_READ, until_s)

    @property
    def _counts_of_reads(self) -> set[str]:
        """These rise with each read of a known bad sector. The others count sectors."""
        is_ata = self.protocol in (None, "ATA")
        return {"reported_uncorrectable" if is_ata else "uncorrectable_errors"}

    def observe_fault(self, fault: str) -> SmartChanges:
        """The drive gave no report, but a reason why it cannot work."""
        was_not_ready, self.not_ready = self.not_ready, True
        return SmartChanges(() if was_not_ready else (fault,))

    def observe(
        self, report: SmartReport, now_s: float, watched_s: float | None = None
    ) -> SmartChanges:
        """The trend goes by `watched_s`, for a disk that has not been watched all the time."""
        if not report.has_readings:
            return SmartChanges()
        self.not_ready = False
        if self.serial and report.serial and report.serial != self.serial:
            vars(self).update(vars(SmartWatch()))  # smart_type now leads to another drive
        self.serial = report.serial or self.serial
        self.protocol = report.protocol or self.protocol
        self.age, self.age_before = age_despite_a_leap(report, self.age, self.age_before), self.age

        pending_is_new = "pending_sectors" not in self.highs
        log_messages, lbas = self._read_logs(report, now_s)
        count_messages = self._read_counts(report, now_s)
        excused = self._counts_of_reads - count_messages.keys()
        self.trend.observe(report.counts, now_s if watched_s is None else watched_s, excused)
        if pending_is_new and "pending_sectors" in count_messages:
            lbas += report.error_lbas
        new_lbas = tuple(lba for lba in dict.fromkeys(lbas) if lba not in self.known_lbas)
        self.known_lbas = _remembered(self.known_lbas, list(new_lbas))
        self.has_baseline = True

        new_error = bool(count_messages or new_lbas or any(log_messages.values()))
        messages = (*self._read_health(report), *count_messages.values(), *log_messages)
        return SmartChanges(messages, new_error, new_lbas)

    def _read_health(self, report: SmartReport) -> list[str]:
        was_failed = self.health_failed
        if report.healthy is not None:
            self.health_failed = report.expects_to_fail
        complaints = [alarm for alarm in report.alarms if alarm != HOT]  # heat is no damage
        complaints += [f"the attribute {name} is failing" for name in report.failing_attributes]
        news = [complaint for complaint in complaints if complaint not in self.complaints]
        self.complaints = _remembered(self.complaints, complaints)
        helium, told = report.helium_percent or 0, self.told_helium_percent
        if report.loses_helium and (told is None or helium <= told - _HELIUM_STEP_PERCENT):
            self.told_helium_percent = helium
            news.append(f"its helium level has fallen to {helium} of 100")
        return ["overall health failed", *news] if self.health_failed and not was_failed else news

    def _read_counts(self, report: SmartReport, now_s: float) -> dict[str, str]:
        """Return a message for each count that is a new error."""
        counts, messages = report.counts, {}
        if report.past_errors is not None:
            counts["past_errors"] = report.past_errors
        if "pending_sectors" in counts and (highs := self.highs.get("pending_sectors")):
            repaired = highs[-1].amount - counts["pending_sectors"]
            for name in ("reallocated_sectors", "past_errors"):
                self._expect(name, repaired, now_s + _REPAIR_S)
        for name, value in counts.items():
            last, highest = self._record(name, value, now_s)
            if highest is None:
                growth = value if name == "pending_sectors" else 0
                message = f"{counted(value, 'sector is', 'sectors are')} pending"
            else:
                growth = value - highest
                message = f"{_WATCHED[name]} rose from {last:,} to {value:,}"
            if self._unexplained(name, growth, now_s):
                messages[name] = message
        return messages

    def _record(self, name: str, value: int, now_s: float) -> tuple[int | None, int | None]:
        """Store a reading. Return the one before it, and the highest that still counts."""
        highs = self.highs.get(name, [])
        highs = [high for high in highs[:-1] if high.until_s >= now_s] + highs[-1:]
        above = [high for high in highs if high.amount > value]
        self.highs[name] = _bounded([*above, Lapsing(value, now_s + WINDOW_S)], add=False)
        return (highs[-1].amount, highs[0].amount) if highs else (None, None)

    def _read_logs(self, report: SmartReport, now_s: float) -> tuple[dict[str, bool], list[int]]:
        """Return messages, each with whether it is a new error, and the addresses behind them."""
        tests = self._unseen("test", [(t.power_on_hours, t.lba) for t in report.failed_self_tests])
        logged = self._unseen("error", list(report.logged_errors))
        pending = self._unseen("pending", [(None, lba) for lba in report.pending_lbas])
        messages = {
            f"a self-test failed{_at(lba)}": lba not in self.known_lbas for lba in reversed(tests)
        }
        lbas = tests

        # Whoever reads a known bad sector has the drive log and count it once more.
        repeats = sum(lba in self.known_lbas for lba in logged)
        self._expect("reported_uncorrectable", repeats, now_s)
        self._expect("past_errors", repeats, now_s)
        if self.protocol == "NVMe":
            self._expect("uncorrectable_errors", repeats, now_s)
        errors = [lba for lba in logged + pending if lba not in self.known_lbas]
        errors = [lba for lba in errors if lba is None] + _addresses(errors)
        if self._unexplained(_LOG, len(errors), now_s):
            where = _at(errors[0]) if len(errors) == 1 else ""
            messages[f"the drive logged {counted(len(errors), 'read error')}{where}"] = True
            lbas += errors
        else:
            own = [lba for lba in _addresses(errors) if lba not in tests]
            self.known_lbas = _remembered(self.known_lbas, own)
        return messages, _addresses(lbas)

    def _unseen(self, log: str, entries: list[tuple[int | None, int | None]]) -> list[int | None]:
        """Remember a log's entries, and return the addresses of those that are new."""
        lbas = {f"{log} {mark} {lba and lba & _LOW_BITS}": lba for mark, lba in entries}
        # An entry without an address may have been stored with one that is no longer believed.
        seen = {
            *self.seen_entries,
            *(f"{key.rpartition(' ')[0]} None" for key in self.seen_entries),
        }
        unseen = [lba for key, lba in lbas.items() if key not in seen]
        self.seen_entries = _remembered(self.seen_entries, list(lbas))
        return unseen if self.has_baseline else []

    def _expect(self, name: str, growth: int, until_s: float) -> None:
        if growth > 0:
            amounts = Counter({until_s: growth})
            for entry in self.expected.get(name, []):
                amounts[entry.until_s] += entry.amount
            entries = [Lapsing(amounts[end_s], end_s) for end_s in sorted(amounts)]
            self.expected[name] = _bounded(entries, add=True)

    def _unexplained(self, name: str, growth: int, now_s: float) -> bool:
        """Set growth against what is expected, and tell whether any of it is left."""
        entries = self.expected.pop(name, [])
        for entry in entries:
            explained = min(entry.amount, max(growth, 0))
            entry.amount -= explained
            growth -= explained
        if left := [entry for entry in entries if entry.amount and entry.until_s > now_s]:
            self.expected[name] = left
        return growth > 0


def _bounded(entries: list[Lapsing], *, add: bool) -> list[Lapsing]:
    """Past the ceiling, join the two entries that lapse closest together. The last one stays."""
    if len(entries) > _HISTORY_MAX:
        at = min(range(len(entries) - 2), key=lambda i: entries[i + 1].until_s - entries[i].until_s)
        first, second = entries[at : at + 2]
        amount = first.amount + second.amount if add else first.amount
        entries[at : at + 2] = [Lapsing(amount, second.until_s)]
    return entries


def _remembered(old: list[_T], new: list[_T]) -> list[_T]:
    return ([item for item in old if item not in new] + new)[-_REMEMBERED_MAX:]


def _addresses(lbas: list[int | None]) -> list[int]:
    return [lba for lba in dict.fromkeys(lbas) if lba is not None]


def _at(lba: int | None) -> str:
    return "" if lba is None else f" at LBA {lba}"
