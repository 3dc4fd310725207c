"""The Prometheus metrics, made from snapshots: a scrape never touches a disk."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from scrubd import __version__
from scrubd.daemon.disk.snapshot import Snapshot
from scrubd.daemon.disk.state import READ_BUCKETS_S
from scrubd.policy.decisions import STATES
from scrubd.policy.schedule.pace import PHASES
from scrubd.text import printable
from scrubd.units import HOUR_S, parse_time

Status = dict[str, Any]


class _Series(NamedTuple):
    """A name that ends in _total is a counter's. With a label, `value` gives a mapping."""

    name: str
    help: str
    value: Callable[[Status], Any]
    label: str | None = None


def _key(key: str) -> Callable[[Status], Any]:
    return lambda disk: disk[key]


def _moment(key: str) -> Callable[[Status], Any]:
    return lambda disk: disk[key] and parse_time(disk[key])


def _one_of(key: str, values: tuple[str, ...]) -> Callable[[Status], Any]:
    return lambda disk: {value: value == disk[key] for value in values}


def _smart(key: str, convert: Callable[[Any], float] = float) -> Callable[[Status], Any]:
    def value(disk: Status) -> float | None:
        smart = disk["smart"] or {}
        # On some drives an attribute's id holds something else, such as the bytes ever read.
        if smart.get(key) is None or key in smart.get("misnamed", ()):
            return None
        return convert(smart[key])

    return value


# fmt: off
_DISK_SERIES = (
    _Series("size_bytes", "Size of the disk.", _key("size_bytes")),
    _Series("removable", "1 for a USB disk, which may be unplugged.", _key("removable")),
    _Series("state", "1 for what the disk is doing.", _one_of("state", STATES), "state"),
    _Series("phase", "1 for the phase that sets the rate.", _one_of("phase", PHASES), "phase"),
    _Series("read_bytes_total", "Bytes read since the daemon started.", _key("read_bytes")),
    _Series("pass_progress_ratio", "How far the present pass has come.", _key("pass_progress")),
    _Series("passes_total", "Complete passes.", _key("passes")),
    _Series("last_pass_timestamp_seconds", "When the last complete pass ended; 0 before the first.",
            lambda disk: _moment("last_pass_at")(disk) or 0),
    _Series("oldest_read_timestamp_seconds", "Every readable byte has been read since then.",
            _moment("oldest_read_at")),
    _Series("overdue", "1 if some data has gone unread for too long.", _key("overdue")),
    _Series("unreadable_bytes", "Bytes that cannot be read.", _key("unreadable_bytes")),
    _Series("corrupt_bytes", "Bytes that differ from their signature.", _key("corrupt_bytes")),
    _Series("unacknowledged_errors", "Findings and SMART warnings that nobody has acknowledged.",
            lambda disk: sum(disk["unacknowledged"].values())),
    _Series("unacknowledged", "The same, by kind.", _key("unacknowledged"), "kind"),
    _Series("errors_found_total", "New errors.", _key("errors_found"), "source"),
    _Series("degrading", "1 after new errors on three days in 30.", _key("degrading")),
    _Series("spinups_total", "Spin-ups of a disk that sleeps.", _key("spinups"), "cause"),
    _Series("verified_ratio", "Share of the last pass that signatures could vouch for.",
            _key("verified_share")),
    _Series("smart_healthy", "1 if the drive calls itself healthy.", _smart("healthy")),
    _Series("smart_power_on_seconds", "Time that the drive has been powered.",
            _smart("power_on_hours", lambda hours: hours * HOUR_S)),
    _Series("smart_temperature_celsius", "Temperature.", _smart("temperature_celsius")),
    _Series("smart_reallocated_sectors", "Reallocated sectors, or grown defects.",
            _smart("reallocated_sectors")),
    _Series("smart_pending_sectors", "Sectors waiting to be rewritten.", _smart("pending_sectors")),
    _Series("smart_uncorrectable_errors", "Uncorrectable reads, or media errors.",
            _smart("uncorrectable_errors")),
    _Series("smart_timestamp_seconds", "When SMART was last read.", _smart("read_at", parse_time)),
)
# fmt: on


def _family(series: _Series, disks: list[Status]) -> Metric:
    kind = CounterMetricFamily if series.name.endswith("_total") else GaugeMetricFamily
    labels = ["disk", series.label] if series.label else ["disk"]
    family = kind(f"scrubd_disk_{series.name}", series.help, labels=labels)
    for disk in disks:
        value = series.value(disk)
        if series.label:
            for label, number in value.items():
                family.add_metric([disk["id"], label], number)
        elif value is not None:  # unknown is not 0
            family.add_metric([disk["id"]], value)
    return family


def _info(disks: list[Status]) -> Metric:
    keys = ("id", "device", "model", "serial")
    info = GaugeMetricFamily("scrubd_disk_info", "The disk's names.", labels=["disk", *keys[1:]])
    for disk in disks:
        info.add_metric([printable(disk[key] or "") for key in keys], 1)
    return info


def _durations(snapshots: list[Snapshot]) -> Metric:
    name, bounds = "scrubd_disk_read_duration_seconds", [*map(str, READ_BUCKETS_S), "+Inf"]
    histogram = HistogramMetricFamily(name, "Time that each read took.", labels=["disk"])
    for snapshot in snapshots:
        buckets = list(zip(bounds, itertools.accumulate(snapshot.read_counts), strict=True))
        histogram.add_metric([snapshot.status["id"]], buckets, snapshot.read_total_s)
    return histogram


class Collector:
    """`faults` says of each of the daemon's own parts whether it is failing."""

    def __init__(
        self, snapshots: Callable[[], list[Snapshot]], faults: Callable[[], Mapping[str, bool]]
    ) -> None:
        self._snapshots, self._faults = snapshots, faults
        self._lock = threading.Lock()
        self._page, self._begun_s = b"", -math.inf

    def page(self) -> bytes:
        """Return the metrics as text. Callers that wait together share one fresh page."""
        asked_s = time.monotonic()
        with self._lock:
            if self._begun_s <= asked_s:
                begun_s = time.monotonic()
                self._page, self._begun_s = generate_latest(cast(Any, self)), begun_s
            return self._page

    def collect(self) -> Iterator[Metric]:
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
        snapshots = self._snapshots()
        # A counter that stepped back to the stored total would count all of that anew in rate().
        disks = [snapshot.status | {"read_bytes": snapshot.read_bytes} for snapshot in snapshots]
        yield _info(disks)
        yield _durations(snapshots)
        yield from (_family(series, disks) for series in _DISK_SERIES)
