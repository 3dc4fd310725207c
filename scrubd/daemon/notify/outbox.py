"""Gives each event to every receiver: the command in `on_event`, and each URL of `notify`.

Each has a `Delivery` of its own, so none waits for another. An event stays in the state until
its receiver has taken it.
"""

import logging
import threading
import time
from collections.abc import Callable, Sequence

from scrubd.core.text import counted
from scrubd.daemon.notify.backlog import Backlog, WaitingEvent, united
from scrubd.daemon.notify.delivery import Delivery, Receiver
from scrubd.disk.events import Event
from scrubd.store.records import ON_EVENT_LIST

log = logging.getLogger(__name__)


class Outbox:
    def __init__(
        self, backlogs: dict[str, Backlog], on_sent: Callable[[], None] = lambda: None
    ) -> None:
        self.receivers: Sequence[Receiver] = ()
        self._on_sent, self._started = on_sent, False
        self._lock = threading.Lock()
        self._deliveries = {key: Delivery(backlog, on_sent) for key, backlog in backlogs.items()}

    def problems(self) -> list[tuple[Receiver, str]]:
        with self._lock:
            known = [(each, self._deliveries[each.key].problem) for each in self.receivers]
        return [(receiver, problem) for receiver, problem in known if problem]

    def start(self) -> None:
        self._started = True
        for delivery in self._deliveries.values():
            delivery.start()

    def configure(self, receivers: Sequence[Receiver]) -> None:
        """A URL that is new may be a corrected one, so it gets what waited for those that went."""
        by_key = {receiver.key: receiver for receiver in receivers}
        with self._lock:
            deliveries = self._deliveries
            deliveries.setdefault(ON_EVENT_LIST, Delivery(Backlog(), self._on_sent))
            for key, delivery in deliveries.items():
                delivery.configure(by_key.get(key))
            gone = [deliveries.pop(key) for key in deliveries.keys() - {ON_EVENT_LIST, *by_key}]
            left = united(delivery.with_events(()) for delivery in gone)
            for key in (new := by_key.keys() - deliveries.keys()):
                deliveries[key] = Delivery(left, self._on_sent)
                deliveries[key].configure(by_key[key])
            self.receivers = list(by_key.values())
        if left.entries and not new:
            dropped = counted(len(left.entries), "event")
            log.warning("dropped %s that waited for a URL which is no longer in notify", dropped)
        if self._started:
            self.start()

    def with_events(self, events: Sequence[Event]) -> dict[str, Backlog]:
        """Return what to store, by receiver: all that is not yet delivered, and these."""
        documents = [event.document for event in events]
        with self._lock:
            return {key: each.with_events(documents) for key, each in self._deliveries.items()}

    def post(self, events: Sequence[Event]) -> None:
        with self._lock:
            for delivery in self._deliveries.values():
                delivery.post(event.document for event in events)

    def test(self) -> list[tuple[Receiver, str | None]]:
        """Send all receivers a test at the same time, and return each with why it failed."""
        from concurrent.futures import ThreadPoolExecutor  # most daemons never need it

        event = Event("test", None, None, time.time(), "This is a test of scrubd's on_event.")
        call, receivers = Backlog([WaitingEvent(event.document)]), self.receivers
        with ThreadPoolExecutor(len(receivers) or 1) as pool:
            problems = pool.map(lambda receiver: receiver.send(call), receivers)
            return list(zip(receivers, problems, strict=True))
