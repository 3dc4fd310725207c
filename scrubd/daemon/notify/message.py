"""Puts events into a few lines for a phone: the gravest fact first, and then the next step."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from scrubd.advice.conditions import CONDITIONS, ROWS, STATE_DAMAGED, row_of_event, troubles_of
from scrubd.advice.remedies import gravity_of
from scrubd.advice.sites import without_devices
from scrubd.advice.wording import argument, local_time, shown_name
from scrubd.core.ranges import RangeSet
from scrubd.core.text import counted, printable
from scrubd.core.units import MINUTE_S, parse_time
from scrubd.daemon.notify.backlog import Backlog
from scrubd.disk.events import LOCATED, Document, all_located, extent_of
from scrubd.status import DiskStatus

StatusOf = Callable[[str], DiskStatus | None]  # by a disk's id

_FACTS_MAX, _STEPS_MAX, _DISKS_MAX = 3, 2, 6
_NAME_CHARACTERS_MAX, _LINE_CHARACTERS_MAX, BODY_CHARACTERS_MAX = 60, 300, 900
_LATE_S = 15 * MINUTE_S
# For each severity, what Apprise calls it and the title's first word. The gravest comes first.
TONES = {
    "critical": ("failure", "Critical"),
    "warning": ("warning", "Warning"),
    "info": ("info", "Notice"),
    "good": ("success", "Good news"),
}
_GOOD_NEWS = {"healed": "has recovered from an error", "health": "no longer needs replacing"}


class _Headline(NamedTuple):
    tone: str
    place: int  # among those of its tone
    phrase: str

    @property
    def rank(self) -> tuple[int, int]:
        return list(TONES).index(self.tone), self.place


class Message(NamedTuple):
    severity: str  # as Apprise calls it
    title: str
    body: str


def compose(call: Backlog, status_of: StatusOf, host: str, now_unix_s: float) -> Message:
    """Names and advice are as of now, since the events may have waited long."""
    if call.events[0]["event"] == "test":
        return Message(
            "info", f"Test from scrubd on {host}", "Messages about disks will come here."
        )
    by_disk = ([entry.event for entry in entries] for entries in call.by_disk().values())
    statuses = {disk_id: status_of(disk_id) for disk_id in {event["disk"] for event in call.events}}

    def rank(event: Document) -> tuple[int, int]:
        return _headline(event, statuses[event["disk"]]).rank

    disks = [sorted(_current(events), key=rank) for events in by_disk]
    disks.sort(key=lambda events: rank(events[0]))
    lead, status = disks[0][0], statuses[disks[0][0]["disk"]]
    (severity, word), subject = TONES[_headline(lead, status).tone], _subject(lead, status)
    if len(disks) == 1:
        lines = list(_about_one(disks[0], call.unlisted.total(), status))
    else:
        subject += f", and {counted(len(disks) - 1, 'more disk has', 'more disks have')} news"
        lines = [_in_brief(events, statuses[events[0]["disk"]]) for events in disks[:_DISKS_MAX]]
    ending = [f"Details: scrubd status {argument(status) if status and not disks[1:] else ''}"]
    if now_unix_s - (unix_s := parse_time(lead["time"])) > _LATE_S:
        ending.insert(0, f"This happened at {local_time(unix_s)}.")
    lines = [shortened(line, _LINE_CHARACTERS_MAX) for line in lines]
    while len(body := "\n".join([*lines, *ending]).strip()) > BODY_CHARACTERS_MAX and lines:
        lines.pop()
    return Message(severity, f"{word} on {host}: {subject}", body)


def _headline(event: Document, status: DiskStatus | None) -> _Headline:
    kind = event["event"]
    if row := row_of_event(kind, event.get("level")):
        return _Headline(row.severity, CONDITIONS.index(row), row.phrase)
    if kind != LOCATED:
        return _Headline("good", list(_GOOD_NEWS).index(kind), _GOOD_NEWS[kind])
    # It is as grave as the findings that it tells of, which may be no more than weak places.
    found = (row.severity for row in (troubles_of(status) if status else ()) if row.of_findings)
    tone, last = next(found, "critical"), len(CONDITIONS)
    if event["lies_in"] == "file":
        return _Headline(tone, last, "has an error in a file")
    return _Headline(tone, last + 1, "has an error outside any known file")


def _current(events: list[Document]) -> Iterable[Document]:
    """Leave out what a later event has undone, so that nobody is sent to mend a sound file."""
    healed, has_level = RangeSet(), False
    current: deque[Document] = deque()
    for event in reversed(events):
        kind, extent = event["event"], extent_of(event)
        if extent and kind == "healed":
            healed.add(extent)
        elif (extent and not healed.gaps(extent)) or (kind == "health" and has_level):
            continue
        has_level |= kind == "health"
        current.appendleft(event)
    return current


def _subject(event: Document, status: DiskStatus | None) -> str:
    name = shown_name(status) if status else event["disk"] or "scrubd"
    return f"{shortened(name, _NAME_CHARACTERS_MAX)} {_headline(event, status).phrase}"


def _places(events: list[Document]) -> list[Document]:
    """Return the `located` events that differ in what they say, the gravest first."""
    places = {event["summary"]: event for event in events if event["event"] == LOCATED}
    ranked = sorted(places.values(), key=lambda event: gravity_of(event["lies_in"]))
    if all_located(events):
        return ranked
    # "No data is lost" must not be said beside a finding of which nothing is known yet.
    return [event for event in ranked if gravity_of(event["lies_in"]) <= gravity_of("unknown")]


def _is_outdated(place: Document, status: DiskStatus | None) -> bool:
    """An event may have waited for so long that its devices are another disk's by now."""
    return status is not None and (status.state == "missing" or status.device != place["device"])


def _summary(place: Document, status: DiskStatus | None) -> str:
    if _is_outdated(place, status):
        return f"the place is in {without_devices(place['lies_in'], place.get('paths', ()))}"
    summary: str = place["summary"].removesuffix(".")
    return summary


def _in_brief(events: list[Document], status: DiskStatus | None) -> str:
    gravest = (f": {_summary(place, status)}" for place in _places(events))
    return f"{_subject(events[0], status)}{next(gravest, '')}."


def _about_one(events: list[Document], unlisted: int, status: DiskStatus | None) -> Iterator[str]:
    lead = row_of_event(events[0]["event"], events[0].get("level"))
    rows = [row for row in troubles_of(status) if not row.of_findings] if status else []
    is_said = lead in rows[:_STEPS_MAX]  # the advice for the disk says all that the event does
    steps = rows[:_STEPS_MAX] if is_said else []
    verdict = ROWS[status.health.level] if status and status.health.condemned else None
    if status:
        for row in steps:
            yield from filter(None, (row.text_for(status), row.command_for(status)))
    yield from _about_places(events, status)
    told_otherwise = (LOCATED, "health") if verdict else (LOCATED,)
    facts = [event for event in events[is_said:] if event["event"] not in told_otherwise]
    for kind, count in islice(Counter(event["event"] for event in facts).items(), _FACTS_MAX):
        fact = _fact(next(event for event in facts if event["event"] == kind))
        more, unlisted = count + unlisted - 1, 0
        yield (
            f"{fact} There {'is' if more == 1 else 'are'} {more:,} more like it." if more else fact
        )
    if status and not all_located(events):
        yield f"To see all that is hit, and what to do: scrubd locate {argument(status)}"
    if status and verdict and verdict not in steps:
        yield verdict.text_for(status)
    if lead is STATE_DAMAGED:
        yield str(lead.step)


def _about_places(events: list[Document], status: DiskStatus | None) -> Iterator[str]:
    places = _places(events)
    for place in places[:_FACTS_MAX]:
        summary = _summary(place, status)
        yield f"{summary[:1].upper()}{summary[1:]}."
        command = status and place.get("command")
        if status and _is_outdated(place, status):
            command = f"scrubd locate {argument(status)}"
        # Half of a command is worse than none.
        if place is places[0] and command and len(printable(command)) <= _LINE_CHARACTERS_MAX:
            yield command
    if places[_FACTS_MAX:]:
        yield f"There is more, in {counted(len(places) - _FACTS_MAX, 'other place')}."


def _fact(event: Document) -> str:
    """Return its message without the disk's names, of which the title has the present ones."""
    text: str = event["message"]
    name = event.get("name") or f"{event['device']} ({event['disk']})"  # an older one has none
    if text.startswith(prefix := printable(f"{name} ")):
        text = f"It {text.removeprefix(prefix)}"
    return f"{text.removesuffix('.')}."


def shortened(text: str, length_max: int) -> str:
    """A long path loses its middle, so that the file's own name and the advice stay."""
    text, head = printable(text), length_max // 3
    return text if len(text) <= length_max else f"{text[:head]}...{text[head + 3 - length_max :]}"
