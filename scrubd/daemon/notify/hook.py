"""The receiver that runs `on_event`. docs/reference/monitoring.md says what a call holds."""

import json
from dataclasses import dataclass

from scrubd.advice.remedies import gravity_of
from scrubd.core.ranges import RangeSet
from scrubd.core.text import counted, quoted
from scrubd.daemon.notify.backlog import Backlog
from scrubd.disk.events import FINDINGS, LOCATED, Document, extent_of
from scrubd.linux.tools import ToolError, run_tool
from scrubd.store.records import ON_EVENT_LIST

HOOK_LIMIT_S = 30.0
_EVENTS_PER_CALL_MAX = 1000


@dataclass(frozen=True)
class Hook:
    command: tuple[str, ...]
    key = ON_EVENT_LIST
    name = "on_event"
    locate_wait_s = 0.0

    def wants(self, event: Document) -> bool:
        return True

    def is_pressing(self, located: Document) -> bool:
        return False

    def choose(self, due: list[list[Document]]) -> list[Document]:
        kind = _next_kind(due[0])
        runs = (_run_of(kind, events) for events in due if _next_kind(events) == kind)
        return [event for run in runs for event in run][:_EVENTS_PER_CALL_MAX]

    def check(self) -> str | None:
        return None  # `config_warnings` tells of a command that is not there

    def send(self, call: Backlog) -> str | None:
        text = json.dumps(call_json(call)) + "\n"
        try:
            result = run_tool(
                self.command, timeout_s=HOOK_LIMIT_S, stdin=text.encode(), plain_locale=False
            )
        except ToolError as error:
            return error.one_line()
        if not (code := result.exit_code):
            return None
        ending = f"exited with status {code}" if code > 0 else f"was killed by signal {-code}"
        said = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"{self.command[0]} {ending}" + (f", saying {quoted(said, 200)}" if said else "")


def _next_kind(events: list[Document]) -> str:
    kinds: list[str] = [event["event"] for event in events]
    first = next((kind for kind in kinds if kind != LOCATED), None)
    return first if first in FINDINGS else kinds[0]


def _run_of(kind: str, events: list[Document]) -> list[Document]:
    """Return as many of one disk's events as can go in one call without changing their story.

    Only news of one place may pass news of another, or a flood of mixed kinds would make a call
    for each event.
    """
    kinds = (kind, LOCATED) if kind in FINDINGS else (kind,)
    chosen, passed = [], RangeSet()
    for event in events:
        extent = extent_of(event)
        if event["event"] in kinds and not (extent and passed.within(extent)):
            chosen.append(event)
        elif extent and extent_of(events[0]):
            passed.add(extent)
        else:
            break
    return chosen


def call_json(call: Backlog) -> Document:
    located, rest = call.split([event for event in call.events if event["event"] == LOCATED])
    if not (rest.entries and located.entries):
        return _summed_up(call)
    told, places = _summed_up(rest), _summed_up(located)
    return told | {LOCATED: places, "message": f"{told['message']}; {places['message']}"}


def _summed_up(call: Backlog) -> Document:
    """Return the gravest event, or else the first, with all of them under `events`."""
    events = call.events
    lead = min(events, key=lambda event: gravity_of(event.get("lies_in", "unknown")))
    named = [*(event["disk"] for event in events), *(disk for disk, _ in call.unlisted)]
    disks = list(dict.fromkeys(filter(None, named)))
    message, count = lead["message"], len(events) + call.unlisted.total()
    if count > 1:
        message += f" (and {count - 1:,} more like it, on {counted(len(disks), 'disk')})"
    return lead | {"message": message, "count": count, "disks": disks, "events": events}
