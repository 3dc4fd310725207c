"""The one table of settings. The parser, the default file and the manual all come from it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from scrubd.config import values
from scrubd.config.hours import Hours
from scrubd.config.notify import Heartbeat, Notify, heartbeat, notify
from scrubd.config.values import Address, Rate, or_off
from scrubd.config.yamlfile import Node

DEFAULT_PATH = "/etc/scrubd.yaml"
DISKS_MAX = 1024

T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    key: str  # with a dot between a section and its key
    default: str  # as it is written in the file
    read: values.Reader[Any]
    help: str


def _setting(key: str, default: str, read: values.Reader[T], help: str) -> T:
    return dataclasses.field(
        default=read(Node(default, DEFAULT_PATH, 0), key),
        metadata={"setting": Setting(key, default, read, help)},
    )


def settings_of(group: "type[Policy | Config]") -> dict[str, Setting]:
    """Return a group's settings in the order of the manual, by the name of their attribute."""
    return {f.name: f.metadata["setting"] for f in dataclasses.fields(group) if f.metadata}


# fmt: off
@dataclass(frozen=True)
class Policy:
    """How one disk is scrubbed. None stands for off or never, unless a comment says otherwise."""

    order: str = _setting(
        "order", "staggered", values.order,
        "staggered reads one segment of every region before the next, and so meets a cluster "
        "of errors early. sequential reads from start to end. Applies from the next pass.")
    segment_bytes: int = _setting(
        "segment", "1MiB", values.segment,
        "The size of one read, and so the most that other I/O waits for. A multiple of 4KiB. "
        "Applies from the next pass.")
    region_bytes: int = _setting(
        "region", "128MiB", values.block_size,
        "The stride of the staggered order, and the piece that is read at a time round an "
        "error. A multiple of segment. Applies from the next pass.")
    read_with: str = _setting(
        "read_with", "read", values.read_with,
        "verify has a SAS drive check its sectors itself and send no data, so that neither its "
        "bus nor host_speed limits a pass. Any other disk, and one with signatures or "
        "parity, is read.")
    rate_young: Rate = _setting(
        "rate.young", "60d", values.rate,
        "The pace in a drive's first 60 days of power-on time. Each rate is a time per pass "
        "(30d), or a speed during the allowed hours (20MB/s, 10GB/h).")
    rate_normal: Rate = _setting(
        "rate.normal", "30d", values.rate,
        "The pace of a drive with no recent error.")
    rate_accelerated: Rate = _setting(
        "rate.accelerated", "1d", values.rate,
        "The pace of reading outward from a new error.")
    rate_after_error: Rate = _setting(
        "rate.after_error", "14d", values.rate,
        "The pace from then on, until 180 days pass with no new error. A disk that has had damage "
        "is never read more slowly.")
    first_pass_s: float | None = _setting(
        "first_pass", "7d", or_off(values.period),
        "A new disk's first pass is at least this fast; or off.")
    accelerate_for_s: float | None = _setting(
        "accelerate_for", "1d", or_off(values.duration),
        "How long a new error keeps the accelerated pace; or off.")
    revisit: bool = _setting(
        "revisit", "on", values.switch,
        "Read one region on each side of an error again: hourly for a day, then every six "
        "hours for 30 days. on or off.")
    yearly_budget_bytes: int | None = _setting(
        "yearly_budget", "90TB", or_off(values.size),
        "The most that ordinary passes read of a disk in a year, since drives have workload "
        "ratings; or off. The first pass, acceleration, revisits and `scrubd now` are outside it.")
    idle_wait_s: float = _setting(
        "idle_wait", "100ms", values.duration,
        "How long the disk must be quiet after other I/O before scrubd reads.")
    busy_share: float = _setting(
        "busy_share", "2%", values.percent,
        "The share of other programs' requests that may have to wait for a read, and of the "
        "time that scrubd takes on a disk that is never quiet. With 0% it never reads while "
        "others do.")
    hours: Hours = _setting(
        "hours", "always", values.hours,
        'When to read, in local time: always, "22:00-06:00", or a list such as '
        '["Sat,Sun", "Mon-Fri 01:00-05:00"].')
    max_temperature_celsius: float | Literal["auto"] | None = _setting(
        "max_temperature", "auto", or_off(values.temperature),
        "Stop reading at this many degrees Celsius, until the disk is 3 cooler; or off. auto "
        "is 55 for hard disks and 70 for flash.")
    sleeps: bool | None = _setting(  # None is auto
        "sleeps", "auto", values.switch_or_auto,
        "yes: read only when someone else has spun the disk up. no: read on schedule. auto "
        "assumes yes for a hard disk until it is found spinning after six silent hours.")
    linger_s: float = _setting(
        "linger", "30m", values.period,
        "How long after the last other I/O scrubd may keep a sleeping disk up.")
    wake_after_s: float | None = _setting(
        "wake_after", "120d", or_off(values.period),
        "Wake a sleeping disk and read all of it once some data has gone unread this long; "
        "or never.")
    shelf_due_s: float | None = _setting(
        "shelf_due", "1y", or_off(values.period),
        "An unplugged disk is due to be plugged in and verified once some of its data has gone "
        "unread this long; or never.")
    smart_every_s: float | None = _setting(
        "smart_every", "30m", or_off(values.period),
        "How often to read SMART from a disk that is awake; or off, and smartctl is never run.")
    smart_type: str | None = _setting(  # None is auto
        "smart_type", "auto", values.smart_type,
        "The device type for smartctl's -d, such as sat or megaraid,0. With a type given, any "
        "device counts as having SMART.")
    self_test_s: float | None = _setting(
        "self_test", "off", or_off(values.period),
        "How often to start the drive's short self-test, such as 7d; or off.")
    long_self_test_s: float | None = _setting(
        "long_self_test", "off", or_off(values.period),
        "How often to start the drive's long self-test, which takes hours and ignores rate and "
        "idle time; or off.")
    give_up_after: int = _setting(
        "give_up_after", "256", values.count,
        "After this many failed reads in 24 hours, or 30 minutes spent in them, the disk is "
        "failing, and is left alone until `scrubd resume`.")
    repair: bool = _setting(
        "repair", "off", values.auto_or_off,
        "auto has an md array check the stripes round a finding, which rewrites the sector "
        "from redundancy. off leaves that to `scrubd repair`.")
    signatures: bool = _setting(
        "signatures", "off", values.switch,
        "on keeps a signature of each segment, and reports data that changed although nobody "
        "wrote to the disk. parity turns them on, whatever stands here.")
    parity: bool | str = _setting(  # True is in state_dir, and a text is another folder
        "parity", "off", values.switch_or_folder,
        "on keeps parity in state_dir, from which lost sectors and rotten blocks are rebuilt. A "
        "folder keeps it there. Either must lie on another disk. `scrubd plan` gives the room "
        "that it takes.")
    signatures_implied: bool = False  # they are on only because parity is

    def __post_init__(self) -> None:
        if self.parity and not self.signatures:
            object.__setattr__(self, "signatures", True)
            object.__setattr__(self, "signatures_implied", True)

    def overridden(self, overrides: Mapping[str, Any]) -> "Policy":
        as_written = {"signatures": self.signatures and not self.signatures_implied}
        return dataclasses.replace(self, **{**as_written, **overrides}, signatures_implied=False)

    def parity_folder(self, state_dir: str) -> str | None:
        return state_dir if self.parity is True else self.parity or None


@dataclass(frozen=True)
class DiskRule:
    """One entry of `disks`. It matches by a path, or by all of its `criteria`."""

    place: str  # the file and line, for warnings
    path: str | None = None
    model: str | None = None
    serial: str | None = None
    label: str | None = None
    transport: str | None = None
    rotational: bool | None = None
    skip: bool | None = None
    name: str | None = None
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of Policy's fields

    @property
    def criteria(self) -> dict[str, str | bool]:
        keys = ("model", "serial", "label", "transport", "rotational")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}


@dataclass(frozen=True)
class Config:
    discover: bool = _setting(
        "discover", "true", values.switch,
        "true scrubs every local physical disk. false scrubs only those matched under disks.")
    state_dir: str = _setting(
        "state_dir", "/var/lib/scrubd", values.path,
        "Where progress and findings are kept. Best on a disk that does not sleep. A change "
        "needs a restart.")
    socket: str = _setting(
        "socket", "/run/scrubd/control.sock", values.socket_path,
        "Where commands reach the daemon. A change needs a restart.")
    host_bytes_per_s: float | None = _setting(
        "host_speed", "1GB/s", or_off(values.speed),
        "The most that all disks together are read at; or off.")
    max_wakes: int = _setting(
        "max_wakes", "4", values.count,
        "How many sleeping disks scrubd itself may have up at once.")
    metrics_listen: Address | None = _setting(
        "metrics.listen", "127.0.0.1:19197", or_off(values.address),
        "Where Prometheus scrapes /metrics; or off. 0.0.0.0:19197 opens it to other hosts.")
    metrics_tls: values.TlsFiles | None = _setting(
        "metrics.tls", "off", or_off(values.tls_files),
        "{cert: FILE, key: FILE} serves HTTPS in place of HTTP; or off. A reload reads both "
        "files again.")
    metrics_textfile: str | None = _setting(
        "metrics.textfile", "off", or_off(values.path),
        "A path ending in .prom, for node_exporter's textfile collector; or off.")
    notify: Notify = _setting(
        "notify", "[]", notify,
        "Where to send messages: a list of Apprise URLs, such as ntfy://TOPIC, or the path of a "
        "file with one on each line. Keep URLs that hold secrets in such a file, of mode 600.")
    summary_every_s: float | None = _setting(
        "summary_every", "7d", or_off(values.period),
        "How often to send notify one message with each disk's health, its last full read and "
        "what is protected; or off.")
    heartbeat: Heartbeat | None = _setting(
        "heartbeat", "off", or_off(heartbeat),
        "A URL of Healthchecks or Uptime Kuma, which is fetched at the start and then only while "
        "scrubd works; or the path of a file that holds it, of mode 600; or off.")
    heartbeat_every_s: float = _setting(
        "heartbeat_every", "5m", values.period,
        "How often to fetch it. Have the receiver wait three times as long.")
    on_event: tuple[str, ...] | None = _setting(
        "on_event", "off", or_off(values.command),
        "A command that gets each event as JSON on standard input: a path, or a list of "
        "words; or off. It runs without a shell, for at most 30 s.")
    policy: Policy = dataclasses.field(default_factory=Policy)
    disks: tuple[DiskRule, ...] = ()
    path: str | None = None  # the main file, which may be absent if there are drop-ins
    files: tuple[str, ...] = dataclasses.field(default=(), compare=False)  # as they were read
# fmt: on
