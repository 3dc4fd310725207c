"""Puts events into a few lines for a phone: the gravest fact first, and then the next step."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Literal, NamedTuple

from scrubd.advice.remedies import gravity_of
from scrubd.advice.steps import advice_for_drive
from scrubd.advice.wording import argument, local_time, safe_command, shown_name, without_old_device
from scrubd.core.ranges import RangeSet
from scrubd.core.text import counted, printable
from scrubd.core.units import MINUTE_S, parse_time
from scrubd.daemon.notify.backlog import Backlog
from scrubd.disk.events import LOCATED, Document, all_located, extent_of
from scrubd.status import DiskStatus

Severity = Literal["failure", "warning", "success", "info"]  # as Apprise calls them
StatusOf = Callable[[str], DiskStatus | None]  # by a disk's id

_FACTS_MAX, _STEPS_MAX, _DISKS_MAX = 3, 2, 6
_NAME_CHARACTERS_MAX, _LINE_CHARACTERS_MAX, _BODY_CHARACTERS_MAX = 60, 300, 900
_LATE_S = 15 * MINUTE_S
_WORDS = {"failure": "Critical", "warning": "Warning", "success": "Good news", "info": "Notice"}


class _Headline(NamedTuple):
    severity: Severity
    text: str
    advised: bool = False  # the advice for the disk says all that the event does
    step: str = ""  # the next, where that advice has none


# By kind, level of health or what is hit, and the gravest first.
# A kind that is not here is routine, and is not sent.
HEADLINES = {
    "failing": _Headline("failure", "is failing", advised=True),
    "urgent": _Headline("failure", "must be replaced now", advised=True),
    "corrupt": _Headline("failure", "has corrupt data"),
    "unreadable": _Headline("failure", "has unreadable data"),
    "replace": _Headline("failure", "should be replaced", advised=True),
    "file": _Headline("failure", "has an error in a file"),
    "unusable": _Headline("failure", "cannot be read", advised=True),
    "stuck": _Headline("failure", "does not answer", advised=True),
    "degrading": _Headline("failure", "keeps getting new errors", step="Check your backup."),
    "state": _Headline(
        "warning",
        "found its state file damaged",
        step="Check the disk that holds it, and then run: scrubd errors --ack",
    ),
    "doubt": _Headline("warning", "may have corrupt data", step="Compare it with another copy."),
    "cable": _Headline("warning", "may have a bad cable", advised=True),
    "missing": _Headline("warning", "is missing", advised=True),
    LOCATED: _Headline("warning", "has an error outside any known file"),
    "smart": _Headline("warning", "has a SMART warning", advised=True),
    "weak": _Headline("warning", "has a weak place"),
    "hot": _Headline("warning", "is too hot", step="Check its fans and its airflow."),
    "locked": _Headline("warning", "is partly locked", advised=True),
    "overdue": _Headline("warning", "is overdue for a check", advised=True),
    "due": _Headline("info", "is due for a check", advised=True),
    "healed": _Headline("success", "has a range that is sound again"),
    "health": _Headline("success", "no longer needs replacing"),
}
_RANKS = {name: rank for rank, name in enumerate(HEADLINES)}


class Message(NamedTuple):
    severity: Severity
    title: str
    body: str


def compose(call: Backlog, status_of: StatusOf, host: str, now_unix_s: float) -> Message:
    """Names and advice are as of now, since the events may have waited long."""
    if call.events[0]["event"] == "test":
        return Message(
            "info", f"Test from scrubd on {host}", "Messages about disks will come here."
        )
    disks = [_gravest_first([e.event for e in entries]) for entries in call.by_disk().values()]
    disks.sort(key=lambda events: _RANKS[_news(events[0])])
    lead, status = disks[0][0], status_of(disks[0][0]["disk"])
    severity, subject = HEADLINES[_news(lead)].severity, _subject(lead, status)
    if len(disks) == 1:
        lines = list(_about_one(disks[0], call.unlisted.total(), status))
    else:
        subject += f", and {counted(len(disks) - 1, 'more disk has', 'more disks have')} news"
        lines = [_in_brief(events, status_of(events[0]["disk"])) for events in disks[:_DISKS_MAX]]
    ending = [f"Details: scrubd status {argument(status) if status and not disks[1:] else ''}"]
    if now_unix_s - (unix_s := parse_time(lead["time"])) > _LATE_S:
        ending.insert(0, f"This happened at {local_time(unix_s)}.")
    lines = [_shortened(line, _LINE_CHARACTERS_MAX) for line in lines]
    while len(body := "\n".join([*lines, *ending]).strip()) > _BODY_CHARACTERS_MAX and lines:
        lines.pop()
    return Message(severity, f"{_WORDS[severity]} on {host}: {subject}", body)


def _news(event: Document) -> str:
    """Return its key in HEADLINES."""
    detail = event.get("level") or event.get("lies_in")
    return str(detail if detail in HEADLINES else event["event"])


def _gravest_first(events: list[Document]) -> list[Document]:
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
    return sorted(current, key=lambda event: _RANKS[_news(event)])


def _subject(event: Document, status: DiskStatus | None) -> str:
    name = shown_name(status) if status else event["disk"] or "scrubd"
    return f"{_shortened(name, _NAME_CHARACTERS_MAX)} {HEADLINES[_news(event)].text}"


def _places(events: list[Document]) -> list[Document]:
    """Return the `located` events that differ in what they say, the gravest first."""
    places = {event["summary"]: event for event in events if event["event"] == LOCATED}
    ranked = sorted(places.values(), key=lambda event: gravity_of(event["lies_in"]))
    if all_located(events):
        return ranked
    # "No data is lost" must not be said beside a finding of which nothing is known yet.
    return [event for event in ranked if gravity_of(event["lies_in"]) <= gravity_of("unknown")]


def _summary(place: Document, status: DiskStatus | None) -> str:
    summary: str = place["summary"].removesuffix(".")
    return without_old_device(summary, status) if status else summary


def _in_brief(events: list[Document], status: DiskStatus | None) -> str:
    gravest = (f": {_summary(place, status)}" for place in _places(events))
    return f"{_subject(events[0], status)}{next(gravest, '')}."


def _about_one(events: list[Document], unlisted: int, status: DiskStatus | None) -> Iterator[str]:
    headline = HEADLINES[_news(events[0])]
    advice = list(advice_for_drive(status)) if status else []
    steps = [line for text, commands in advice[:_STEPS_MAX] for line in (text, *commands[:1])]
    is_said = headline.advised and 0 < len(advice) <= _STEPS_MAX
    yield from steps if headline.advised else ()
    yield from _about_places(events, status)
    facts = [event for event in events[is_said:] if event["event"] != LOCATED]
    for kind, count in islice(Counter(event["event"] for event in facts).items(), _FACTS_MAX):
        fact = _fact(next(event for event in facts if event["event"] == kind))
        more, unlisted = count + unlisted - 1, 0
        yield (
            f"{fact} There {'is' if more == 1 else 'are'} {more:,} more like it." if more else fact
        )
    if status and not all_located(events):
        yield f"To see all that is hit, and what to do: scrubd locate {argument(status)}"
    if status and status.health.condemned and not headline.advised:
        yield from steps[:1]
    elif headline.step:
        yield headline.step


def _about_places(events: list[Document], status: DiskStatus | None) -> Iterator[str]:
    places = _places(events)
    for place in places[:_FACTS_MAX]:
        summary = _summary(place, status)
        yield f"{summary[:1].upper()}{summary[1:]}."
        command = status and safe_command(place.get("command"), status)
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


def _shortened(text: str, length_max: int) -> str:
    """A long path loses its middle, so that the file's own name and the advice stay."""
    text, head = printable(text), length_max // 3
    return text if len(text) <= length_max else f"{text[:head]}...{text[head + 3 - length_max :]}"
