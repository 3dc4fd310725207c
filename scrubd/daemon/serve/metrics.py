"""The Prometheus metrics, made from snapshots: a scrape never touches a disk."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from operator import attrgetter as _key
from typing import Any, NamedTuple, cast

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from scrubd import __version__
from scrubd.advice.conditions import troubles_of
from scrubd.core.log import dropped_lines
from scrubd.core.text import printable
from scrubd.core.units import HOUR_S
from scrubd.disk.health import host_array_risks
from scrubd.disk.observers import READ_BUCKETS_S
from scrubd.disk.snapshot import Snapshot
from scrubd.policy.decisions import STATES
from scrubd.policy.health.verdict import LEVELS
from scrubd.policy.schedule.pace import PHASES
from scrubd.status import DiskStatus


class _Series(NamedTuple):
    """A name that ends in _total is a counter's. With a label, `value` gives a mapping."""

    name: str
    help: str
    value: Callable[[DiskStatus], Any]
    label: str | None = None


def _one_of(key: str, values: tuple[str, ...]) -> Callable[[DiskStatus], Any]:
    return lambda disk: {value: value == _key(key)(disk) for value in values}


def _smart(key: str, unit: float = 1, *, per: int = 1) -> Callable[[DiskStatus], Any]:
    def value(disk: DiskStatus) -> float | None:
        number = disk.smart.trusted(key) if disk.smart else None
        return None if number is None else int(number) * unit / per

    return value


def _date(kind: str) -> Callable[[DiskStatus], Any]:
    """It is 0 while that protection covers nothing."""
    share, date = _key(f"protection.{kind}_share"), _key(f"protection.{kind}_at")
    return lambda disk: None if share(disk) is None else int(date(disk) or 0)


# fmt: off
_DISK_SERIES = (
    _Series("size_bytes", "Size of the disk.", _key("size_bytes")),
    _Series("removable", "1 for a USB disk, which may be unplugged.", _key("removable")),
    _Series("state", "1 for what the disk is doing.", _one_of("state", STATES), "state"),
    _Series("condition", "1 for each condition that needs attention; the others have no series.",
            lambda d: {row.kind: 1 for row in troubles_of(d)}, "kind"),
    _Series("phase", "1 for the phase that sets the rate.", _one_of("phase", PHASES), "phase"),
    _Series("read_bytes_total", "Bytes read since the daemon started.", _key("read_bytes")),
    _Series("pass_progress_ratio", "How far the present pass has come.", _key("pass_progress")),
    _Series("passes_total", "Complete passes.", _key("passes")),
    _Series("last_pass_timestamp_seconds", "When the last complete pass ended; 0 before the first.",
            lambda d: int(d.last_pass_at or 0)),
    _Series("oldest_read_timestamp_seconds", "Every readable byte has been read since then.",
            lambda d: int(d.oldest_read_at)),
    _Series("overdue", "1 if some data has gone unread for too long.", _key("overdue")),
    _Series("due", "1 if the disk is unplugged, and due to be verified.", _key("due")),
    _Series("unreadable_bytes", "Bytes that cannot be read.", _key("unreadable_bytes")),
    _Series("corrupt_bytes", "Bytes that differ from their signature.", _key("corrupt_bytes")),
    _Series("unexplained_bytes", "Bytes that differ with no known cause, and are no finding.",
            lambda d: d.differences.doubtful_bytes + d.differences.unshown_bytes),
    _Series("weak_places", "Places that read slowly, or fail now and then.", _key("weak_places")),
    _Series("failed_reads_total", "Reads that failed, for any reason.", _key("failed_reads")),
    _Series("cable_suspected", "1 if reads fail at random, or the CRC count rises.", _key("cable")),
    _Series("locked_bytes", "Bytes that seem to be locked.", _key("locked_bytes")),
    _Series("last_pass_read_seconds", "Mean time to read a segment in the last pass.",
            _key("last_pass_read_s")),
    _Series("unacknowledged_weak_places", "Weak places that nobody has acknowledged.",
            _key("new_weak_places")),
    _Series("unacknowledged_errors", "Findings and SMART warnings that nobody has acknowledged.",
            _key("unacknowledged.total")),
    _Series("unacknowledged", "The same, by kind.", lambda d: vars(d.unacknowledged), "kind"),
    _Series("errors_found_total", "New errors.", _key("errors_found"), "source"),
    _Series("health", "1 for the verdict on the disk.", _one_of("health.level", LEVELS), "level"),
    _Series("degrading", "1 after new errors on three days in 30.", _key("degrading")),
    _Series("spinups_total", "Spin-ups of a disk that sleeps.", lambda d: vars(d.spinups), "cause"),
    _Series("verified_ratio", "Share of the last pass that signatures could vouch for.",
            _key("verified_share")),
    _Series("signed_ratio", "Share of the disk that has signatures.",
            _key("protection.signed_share")),
    _Series("signed_timestamp_seconds", "All that has signatures was read at this time or later.",
            _date("signed")),
    _Series("parity_ratio", "Share of the disk that its parity, or a parity file, covers.",
            _key("protection.parity_share")),
    _Series("parity_timestamp_seconds", "All that parity covers was read at this time or later.",
            _date("parity")),
    _Series("parity_waiting_bytes", "Bytes that were read, and whose parity waits to be stored.",
            lambda d: d.protection.store.waiting_bytes if d.protection.store else 0),
    _Series("smart_healthy", "1 if the drive calls itself healthy.", _smart("healthy")),
    _Series("smart_power_on_seconds", "Time that the drive has been powered.",
            _smart("power_on_hours", HOUR_S)),
    _Series("smart_temperature_celsius", "Temperature.", _smart("temperature_celsius")),
    _Series("smart_reallocated_sectors", "Reallocated sectors, or grown defects.",
            _smart("reallocated_sectors")),
    _Series("smart_pending_sectors", "Sectors waiting to be rewritten.", _smart("pending_sectors")),
    _Series("smart_uncorrectable_errors", "Uncorrectable reads, or media errors.",
            _smart("uncorrectable_errors")),
    _Series("smart_crc_errors", "Errors on the cable.", _smart("crc_errors")),
    _Series("smart_wear_ratio", "Share of flash's rated life that is used; it may pass 1.",
            _smart("wear_percent", per=100)),
    _Series("smart_spare_ratio", "Share of flash's spare blocks that are left.",
            _smart("spare_percent", per=100)),
    _Series("smart_timestamp_seconds", "When SMART was last read.", _smart("read_at")),
)
# fmt: on


def _family(series: _Series, disks: list[DiskStatus]) -> Metric:
    kind = CounterMetricFamily if series.name.endswith("_total") else GaugeMetricFamily
    labels = ["disk", series.label] if series.label else ["disk"]
    family = kind(f"scrubd_disk_{series.name}", series.help, labels=labels)
    for disk in disks:
        value = series.value(disk)
        if series.label:
            for label, number in value.items():
                family.add_metric([disk.id, label], number)
        elif value is not None:  # unknown is not 0
            family.add_metric([disk.id], value)
    return family


def _info(disks: list[DiskStatus]) -> Metric:
    keys = ("id", "device", "model", "serial")
    info = GaugeMetricFamily("scrubd_disk_info", "The disk's names.", labels=["disk", *keys[1:]])
    for disk in disks:
        info.add_metric([printable(getattr(disk, key) or "") for key in keys], 1)
    return info


def _arrays(disks: list[DiskStatus]) -> Metric:
    name, text = "scrubd_array_loss_probability", "Chance that an array loses data within a year."
    family = GaugeMetricFamily(name, text, labels=["array"])
    for risk in host_array_risks(disks):
        if risk.loss_probability is not None:
            family.add_metric([printable(risk.array.name)], risk.loss_probability)
    return family


def _durations(snapshots: list[Snapshot]) -> Metric:
    name, bounds = "scrubd_disk_read_duration_seconds", [*map(str, READ_BUCKETS_S), "+Inf"]
    histogram = HistogramMetricFamily(name, "Time that each read took.", labels=["disk"])
    for snapshot in snapshots:
        buckets = list(zip(bounds, itertools.accumulate(snapshot.read_counts), strict=True))
        histogram.add_metric([snapshot.status.id], buckets, snapshot.read_total_s)
    return histogram


class Collector:
    """`faults` says of each of the daemon's own parts whether it is failing."""

    def __init__(
        self, snapshots: Callable[[], list[Snapshot]], faults: Callable[[], Mapping[str, bool]]
    ) -> None:
        self._snapshots, self._faults = snapshots, faults

    def page(self) -> bytes:
        return generate_latest(cast(Any, self))

    def collect(self) -> Iterator[Metric]:
        snapshots = self._snapshots()
        build = GaugeMetricFamily("scrubd_build_info", "scrubd's version.", labels=["version"])
        build.add_metric([__version__], 1)
        yield build
        yield GaugeMetricFamily(
            "scrubd_metrics_timestamp_seconds", "When these metrics were made.", time.time()
        )
        faults = GaugeMetricFamily("scrubd_fault", "1 if a part of scrubd fails.", labels=["part"])
        for part, failing in self._faults().items():
            faults.add_metric([part], failing)
        yield faults
        yield CounterMetricFamily(
            "scrubd_log_dropped_lines_total", "Lines that the log did not take.", dropped_lines()
        )
        # A counter that stepped back to the stored total would count all of that anew in rate().
        disks = [replace(each.status, read_bytes=each.read_bytes) for each in snapshots]
        yield _info(disks)
        yield _durations(snapshots)
        yield _arrays(disks)
        yield from (_family(series, disks) for series in _DISK_SERIES)
