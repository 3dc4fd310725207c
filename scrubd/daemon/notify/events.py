"""The things that the daemon announces, to the log and to `on_event`."""

import logging
from dataclasses import dataclass, field
from typing import Any

from scrubd.daemon.log import fields
from scrubd.text import printable
from scrubd.units import format_time

log = logging.getLogger(__name__)

# For each kind, the level of its log line and the fixed phrase by which to search for it.
KINDS = {
    "unreadable": (logging.ERROR, "unreadable range found"),
    "corrupt": (logging.ERROR, "corrupt range found"),
    "healed": (logging.INFO, "range healed"),
    "located": (logging.WARNING, "finding located"),
    "smart": (logging.WARNING, "SMART warning"),
    "degrading": (logging.ERROR, "disk is degrading, replace it"),
    "failing": (logging.ERROR, "disk is failing, copy the data off"),
    "stuck": (logging.ERROR, "disk is stuck in a read"),
    "missing": (logging.WARNING, "disk is missing"),
    "unusable": (logging.ERROR, "disk is unusable"),
    "overdue": (logging.WARNING, "pass is overdue"),
    "pass": (logging.INFO, "pass ended"),
}


@dataclass(frozen=True)
class Event:
    kind: str
    disk: str | None
    device: str | None
    unix_s: float
    message: str  # a sentence for people, which names the disk
    details: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return {
            "event": self.kind,
            "disk": self.disk,
            "device": self.device,
            "time": format_time(self.unix_s),
            "message": printable(self.message),
        } | self.details

    def log(self) -> None:
        level, phrase = KINDS[self.kind]
        log.log(level, "%s: %s", phrase, fields(disk=self.disk, dev=self.device, **self.details))
