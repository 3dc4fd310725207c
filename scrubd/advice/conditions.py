"""The one table of what can be wrong with a disk.

`status` with its exit code and JSON, the page, Nagios, the messages, the log and the metric
`scrubd_disk_condition` all go through it. A new condition takes a row here, and the rule that it
names in packaging/prometheus/scrubd-alerts.yml.

`critical` means that data is lost or out of reach, or is about to be. It must end when the admin
has done what the row says, or it would hide the next alarm. So `replace`, which lasts for as long
as it takes to get a new drive, is a warning.
"""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

from scrubd.advice.health import outlook
from scrubd.advice.protection import obstacle_text
from scrubd.advice.wording import ago, argument, doubts_text
from scrubd.core.text import counted
from scrubd.core.units import binary_size, format_size
from scrubd.status import DiskStatus, HostStatus, Places

Severity = Literal["critical", "warning", "info"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
_REASONS_MAX = 3
Words = str | Callable[[DiskStatus], str]


@dataclass(frozen=True)
class ConditionRow:
    kind: str
    severity: Severity
    test: Callable[[DiskStatus], object]
    phrase: str  # it follows the disk's name
    step: Words  # whole sentences on what is wrong, and what to do
    command: Words = ""  # `{disk}` stands for the disk
    _: KW_ONLY
    brief: Words = ""  # for Nagios, in place of the phrase. Any user sees it.
    alert: str | None = None
    log_phrase: str | None = None  # with one, it is an event each time that it begins
    polled: bool = True  # or else the code that sees it begin announces it, with the details
    reason: Callable[[DiskStatus], str | None] = lambda disk: None  # for the event, if polled
    of_findings: bool = False  # so the remedies say what to do
    ends_by_ack: bool = False
    always_exits_3: bool = False  # although it is not critical

    @property
    def exits_3(self) -> bool:
        return self.severity == "critical" or self.always_exits_3

    def text_for(self, disk: DiskStatus) -> str:
        return _said(self.step, disk)

    def brief_for(self, disk: DiskStatus) -> str:
        return _said(self.brief, disk) or self.phrase

    def command_for(self, disk: DiskStatus) -> str | None:
        return _said(self.command, disk).format(disk=argument(disk)) or None


def _said(words: Words, disk: DiskStatus) -> str:
    return words if isinstance(words, str) else words(disk)


def _unless_unplugged(command: str) -> Words:
    """A verdict ends when its disk is forgotten. Of other disks, `missing` says so."""
    forget = "scrubd forget {disk}  # if it is out for good"
    return lambda disk: forget if disk.removable and disk.state == "missing" else command


def _corruption(disk: DiskStatus) -> str:
    start = f"Its data is corrupt in {counted(disk.unacknowledged.corrupt, 'place')}"
    if disk.errors_found.get("signature"):
        return f"{start}: it has changed, although nobody wrote there."
    return f"{start}: the disk can be read there, but no longer holds what was stored."


def _replacement(disk: DiskStatus) -> str:
    """One bad sector can bring this verdict, and copying the disk would not save that file."""
    is_damaged = disk.unacknowledged.unreadable or disk.unacknowledged.corrupt
    first = "Save its damaged files first" if is_damaged else "Check your backup"
    step = f"{first}, and then replace this disk soon."
    return " ".join((step, *disk.health.reasons[:_REASONS_MAX], *outlook(disk.health)))


def _heat(disk: DiskStatus) -> str:
    why = disk.reason if disk.state == "hot" else "the drive warns of its own temperature"
    return f"It is too hot ({why}). Check its fans and its airflow."


def _parity_fails(disk: DiskStatus) -> bool:
    """Nothing could clear it while the disk is away. A parity disk that sleeps is no fault."""
    obstacle = disk.protection.store and disk.protection.store.obstacle
    return bool(obstacle and obstacle.kind != "asleep" and disk.state != "missing")


_UNREAD_STATES = ("failing", "stuck", "missing", "unusable", "locked")  # each has its own row

# The gravest comes first.
# fmt: off
CONDITIONS = (
    ConditionRow(
        "urgent", "critical", lambda d: d.health.level == "urgent", "must be replaced now",
        lambda d: " ".join(("Copy the data off now, and replace it.", *d.health.reasons)),
        _unless_unplugged("scrubd errors {disk} --format ddrescue"),
        brief="copy the data off now and replace it", alert="ScrubdSmartFailed",
        log_phrase="disk health changed", polled=False,
    ),
    ConditionRow(
        "failing", "critical", lambda d: d.state == "failing", "is failing: copy the data off",
        "scrubd has stopped reading it.", "scrubd resume {disk}  # to read on",
        brief="is no longer read", alert="ScrubdDiskFailing",
        log_phrase="disk is failing, copy the data off", polled=False,
    ),
    ConditionRow(
        "corrupt", "critical", lambda d: d.unacknowledged.corrupt, "has corrupt data",
        _corruption, "scrubd locate {disk}",
        brief=lambda d: counted(d.unacknowledged.corrupt, "new corrupt range"),
        alert="ScrubdCorruptData", log_phrase="corrupt range found", polled=False,
        of_findings=True, ends_by_ack=True,
    ),
    ConditionRow(
        "unreadable", "critical", lambda d: d.unacknowledged.unreadable, "has unreadable data",
        lambda d: f"It has {counted(d.unacknowledged.unreadable, 'new unreadable range')}.",
        "scrubd locate {disk}",
        brief=lambda d: counted(d.unacknowledged.unreadable, "new unreadable range"),
        alert="ScrubdUnreadableSectors", log_phrase="unreadable range found", polled=False,
        of_findings=True, ends_by_ack=True,
    ),
    ConditionRow(
        "unusable", "critical", lambda d: d.state == "unusable", "cannot be read",
        lambda d: f"It is not being scrubbed: {d.reason}. If you cannot mend that, take the disk "
        "out, or give it `skip: true` in the config.",
        "scrubd now {disk}  # to try again at once",
        alert="ScrubdDiskUnusable", log_phrase="disk is unusable", reason=lambda d: d.reason,
    ),
    ConditionRow(
        "stuck", "critical", lambda d: d.state == "stuck", "does not answer",
        "A read hangs. Check its cable and power, and the kernel's log (dmesg).",
        brief="a read hangs", alert="ScrubdDiskStuck",
        log_phrase="disk is stuck in a read", polled=False,
    ),
    ConditionRow(
        "replace", "warning", lambda d: d.health.level == "replace", "should be replaced",
        _replacement, _unless_unplugged("scrubd risk  # what is at stake"),
        alert="ScrubdReplaceDisk", log_phrase="disk health changed", polled=False,
    ),
    ConditionRow(
        "degrading", "warning", lambda d: d.degrading, "keeps growing errors",
        "It had new errors on three days in the last 30. Check your backup.",
        alert="ScrubdDiskDegrading", log_phrase="disk is degrading",
    ),
    # This one holds for the host, while `state_damaged` does.
    STATE_DAMAGED := ConditionRow(
        "state", "warning", lambda d: False, "found its state file damaged",
        "Check the disk that holds it, and then run: scrubd errors --ack",
        brief="the state file was damaged, and findings may be missing",
        alert="ScrubdFault", log_phrase="state file is damaged", polled=False, always_exits_3=True,
    ),
    ConditionRow(
        "doubt", "warning", lambda d: d.differences.awaits_owner, "may have corrupt data",
        lambda d: " ".join(doubts_text(d)),
        brief="data differs from its signatures, with no known cause", alert="ScrubdDataInDoubt",
        log_phrase="data is in doubt", polled=False, ends_by_ack=True,
    ),
    ConditionRow(
        "cable", "warning", lambda d: d.cable, "may have a bad cable or power supply",
        "Reads fail at random, or the drive counts errors on its link. Check the cable and the "
        "power supply.",
        alert="ScrubdBadCable", log_phrase="reads fail at random, check the cable", polled=False,
        ends_by_ack=True,
    ),
    ConditionRow(
        "missing", "warning", lambda d: d.state == "missing" and not d.removable, "is missing",
        "It is missing. Check its cable, or if it is gone for good:", "scrubd forget {disk}",
        alert="ScrubdDiskMissing", log_phrase="disk is missing", polled=False,
    ),
    ConditionRow(
        "smart", "warning", lambda d: d.unacknowledged.smart, "has a SMART warning",
        lambda d: f"SMART says that {'; '.join(d.smart_warnings[-3:])}. Check your backup.",
        brief=lambda d: counted(d.unacknowledged.smart, "SMART warning"),
        alert="ScrubdSmartWarning", log_phrase="SMART warning", polled=False,
        ends_by_ack=True, always_exits_3=True,
    ),
    ConditionRow(
        "weak", "warning", lambda d: d.new_weak_places, "has a weak place",
        lambda d: f"It has {counted(d.new_weak_places, 'new weak place')}, where reads are slow "
        "or fail now and then. Copy what lies there while it can still be read.",
        "scrubd locate {disk}",
        brief=lambda d: counted(d.new_weak_places, "new weak place"), alert="ScrubdWeakPlaces",
        log_phrase="weak place found", polled=False, of_findings=True, ends_by_ack=True,
    ),
    ConditionRow(
        "hot", "warning", lambda d: d.state == "hot" or (d.heat_alarm and d.state != "missing"),
        "is too hot", _heat, alert="ScrubdDiskHot", log_phrase="disk is too hot", polled=False,
    ),
    ConditionRow(
        "locked", "warning", lambda d: d.state == "locked", "seems to be locked in part",
        lambda d: f"{format_size(d.locked_bytes)} of it seems to be locked: reads there fail at "
        "once, and the drive knows of no damage. Unlock it, and scrubd goes on by itself. If "
        "nothing on it is encrypted, see the kernel's log (dmesg).",
        "scrubd now {disk}  # to look again at once",
        alert="ScrubdDiskLocked", log_phrase="disk is locked in part", polled=False,
    ),
    ConditionRow(
        "unread", "warning", lambda d: d.unread_bytes, "could not all be checked",
        lambda d: f"{binary_size(d.unread_bytes)} of it could not be checked: reads failed for "
        "another cause than a bad sector. See the kernel's log (dmesg).",
        alert="ScrubdDiskUnread",
    ),
    ConditionRow(
        "parity", "warning", _parity_fails, "cannot have its parity kept up",
        lambda d: f"Its parity cannot be kept up: {obstacle_text(d)}",
        alert="ScrubdParityFails", log_phrase="parity cannot be kept up", reason=obstacle_text,
    ),
    ConditionRow(
        "overdue", "warning", lambda d: d.overdue and d.state not in _UNREAD_STATES,
        "is overdue for a check",
        lambda d: f"Its pass is overdue: some data was last checked {ago(d.oldest_read_at)}.",
        lambda d: "scrubd resume {disk}" if d.state == "paused" else "scrubd now {disk}",
        alert="ScrubdPassOverdue", log_phrase="pass is overdue",
    ),
    ConditionRow(
        "due", "warning", lambda d: d.due, "is due to be plugged in and verified",
        lambda d: f"It is due: some of its data was last checked {ago(d.oldest_read_at)}. "
        "Plug it in, and verify it:",
        "scrubd verify {disk}",
        alert="ScrubdDiskDue", log_phrase="unplugged disk is due", polled=False,
    ),
    ConditionRow(
        "damaged", "info", lambda d: d.unreadable_bytes + d.corrupt_bytes, "has damage",
        lambda d: f"{binary_size(d.unreadable_bytes + d.corrupt_bytes)} of it is damaged.",
        "scrubd errors {disk}",
        brief=lambda d: f"{binary_size(d.unreadable_bytes + d.corrupt_bytes)} damaged",
    ),
    ConditionRow(
        "failed_reads", "info", lambda d: d.failed_reads, "has failed reads",
        lambda d: f"{counted(d.failed_reads, 'read')} failed, retries included.",
        brief=lambda d: f"{counted(d.failed_reads, 'read')} failed",
    ),
    ConditionRow(
        "watch", "info", lambda d: d.health.level == "watch", "should be watched",
        lambda d: " ".join(("Watch it.", *d.health.reasons)),
    ),
    ConditionRow(
        "paused", "info", lambda d: d.state == "paused", "is paused",
        "It is paused.", "scrubd resume {disk}",
    ),
)
# fmt: on
ROWS = {row.kind: row for row in CONDITIONS}


def conditions_of(disk: DiskStatus) -> list[ConditionRow]:
    return [row for row in CONDITIONS if row.test(disk)]


def troubles_of(disk: DiskStatus) -> list[ConditionRow]:
    """Return the conditions that need attention."""
    return [row for row in conditions_of(disk) if row.severity != "info"]


def severity_of(disks: Iterable[DiskStatus]) -> Severity:
    """Return that of their gravest condition. It is `info` if none needs attention."""
    severities = (row.severity for disk in disks for row in conditions_of(disk))
    return min(severities, key=SEVERITIES.index, default="info")


def row_of_event(kind: str, level: str | None) -> ConditionRow | None:
    """Return the condition that an event announces. `level` is that of a `health` event."""
    row = ROWS.get(level or kind)
    return row if row and row.log_phrase else None


def is_alarming(host: HostStatus) -> bool:
    """Say whether `status` exits with 3."""
    rows = [row for disk in host.disks for row in conditions_of(disk)]
    rows += [STATE_DAMAGED] if host.state_damaged else []
    return any(row.exits_3 for row in rows)


def are_alarming(places: Places) -> bool:
    """Say whether these alone would make `status` exit with 3, as `errors` then does."""
    new = (place for place in places.errors + places.weak if not place.acknowledged)
    return any(ROWS[place.status].exits_3 for place in new if place.status != "healed")


def conditions_as_json(disk: DiskStatus) -> list[dict[str, str | None]]:
    return [
        {
            "kind": row.kind,
            "severity": row.severity,
            "text": row.text_for(disk),
            "command": row.command_for(disk),
        }
        for row in conditions_of(disk)
    ]
