"""The heartbeat and the summary, by which silence can be told from death.

Only the main loop's tick starts them, so a daemon that hangs sends neither. They are no events:
each tells how things are at the moment of sending, and nothing piles up while a receiver is down.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable
from functools import partial

from scrubd.config.notify import Heartbeat, url_of
from scrubd.config.settings import Config
from scrubd.core.background import JobQueue
from scrubd.core.errors import ConfigError
from scrubd.daemon.notify.summary import summary_of
from scrubd.daemon.notify.urls import NotifyUrl, ask_child, url_receivers
from scrubd.daemon.recovery import SignsRecord
from scrubd.daemon.registry import Registry
from scrubd.disk.clock import Clock
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.policy.signs_of_life import SHORT_RUNS_MAX, Rhythm, is_working

log = logging.getLogger(__name__)


class _Errand:
    """Sends one thing to one receiver, in a thread of its own. `send` returns why it failed."""

    def __init__(
        self,
        name: str,
        send: Callable[[], str | None],
        rhythm: Rhythm,
        clock: Clock,
        on_sent: Callable[[], None] = lambda: None,
    ) -> None:
        self.name, self.rhythm = name, rhythm
        self.problem: str | None = None
        self.was_tried = False
        self.jobs = JobQueue("signs")
        self._send, self._clock, self._on_sent = send, clock, on_sent

    def is_due(self, every_s: float) -> bool:
        return not len(self.jobs) and self.rhythm.is_due(self._clock.now_s(), every_s)

    def start(self) -> None:
        self.was_tried = True
        self.jobs.submit(self._run)

    def hurry(self) -> None:
        """Try at once if it has failed, since the admin may have just mended that."""
        if not len(self.jobs):
            self.rhythm = Rhythm(self.rhythm.done_s)

    def _run(self) -> None:
        began_s, problem = self._clock.now_s(), self._send()
        if problem and problem != self.problem:
            log.error("%s failed, and will be tried again: %s", self.name, problem)
        elif self.problem and not problem:
            log.info("%s works again", self.name)
        self.problem = problem
        if problem:
            self.rhythm = self.rhythm.after_failure(self._clock.now_s())
        else:
            self.rhythm = Rhythm(began_s)
            self._on_sent()


class SignsOfLife:
    """`has_fault` says whether another part of scrubd fails."""

    def __init__(
        self,
        record: SignsRecord,
        registry: Registry,
        clock: Clock,
        saves: SaveQueue,
        has_fault: Callable[[], bool],
    ) -> None:
        self._record, self._registry, self._clock = record, registry, clock
        self._saves, self._has_fault = saves, has_fault
        self._config = Config()
        self._ping: _Errand | None = None
        self._ping_url: str | None = None
        self._summaries: dict[str, _Errand] = {}  # by the receiver's key
        self._storing = threading.Lock()
        self._started_s = clock.now_s()
        self._keeps_dying = record.short_runs >= SHORT_RUNS_MAX
        record.short_runs += 1

    def configure(self, config: Config) -> None:
        self._config = config
        self._configure_ping(config.heartbeat)
        self._configure_summaries(config)
        for errand in self._errands():
            errand.hurry()

    def _configure_ping(self, setting: Heartbeat | None) -> None:
        try:
            url = url_of(setting) if setting else None
        except ConfigError as error:
            problem = f"{error.one_line()}, and reload scrubd"
            self._ping_url = None
            self._ping = _Errand("heartbeat", lambda: problem, Rhythm(), self._clock)
            return
        if url is None:
            self._ping = None
        elif url != self._ping_url:
            send = partial(ask_child, "ping_child", {"url": url})
            self._ping = _Errand("heartbeat", send, Rhythm(), self._clock)
        self._ping_url = url

    def _configure_summaries(self, config: Config) -> None:
        """A URL that is new keeps the day of the others, or of the one that it replaces."""
        now_s, known = self._clock.now_s(), self._record.summarised_s
        receivers = url_receivers(config.notify) if config.summary_every_s else []
        urls = [each for each in receivers if isinstance(each, NotifyUrl)]
        if receivers and not urls:  # their file cannot be read, which the outbox tells
            self._summaries = {}
            return
        summaries = {}
        for url in urls:
            done_s = min(known.get(url.key, min(known.values(), default=now_s)), now_s)
            name, send = f"the summary to {url.name}", partial(self._send_summary, url)
            errand = _Errand(name, send, Rhythm(done_s), self._clock, self._store)
            summaries[url.key] = self._summaries.get(url.key, errand)
            summaries[url.key].name = name
        self._summaries = summaries
        self._store()

    def _send_summary(self, url: NotifyUrl) -> str | None:
        disks = [snapshot.status for snapshot in self._registry.snapshots(self._registry.shown)]
        host, warnings = socket.gethostname(), self._registry.warnings
        return url.tell(summary_of(disks, host, has_fault=self._has_fault(), warnings=warnings))

    def _store(self) -> None:
        with self._storing:
            done_s = {key: errand.rhythm.done_s for key, errand in self._summaries.items()}
            if done_s != self._record.summarised_s:
                self._record.summarised_s = done_s
                self._saves.request(Urgency.NOW)

    def _errands(self) -> list[_Errand]:
        return [*filter(None, [self._ping]), *self._summaries.values()]

    def tick(self) -> None:
        config = self._config
        if self._clock.now_s() >= self._started_s + config.heartbeat_every_s:
            self._keeps_dying, self._record.short_runs = False, 0
        if (ping := self._ping) and not self._keeps_dying and ping.is_due(config.heartbeat_every_s):
            disks = (
                (s.activity().state, s.last_seen.transport == "usb") for s in self._registry.shown
            )
            # The first goes in any case: Healthchecks misses no ping until it has had one.
            if not ping.was_tried or is_working(disks):
                ping.start()
        if config.summary_every_s and not self._registry.is_booting:
            for errand in self._summaries.values():
                if errand.is_due(config.summary_every_s):
                    errand.start()

    def stop(self, limit_s: float, *, as_asked: bool) -> None:
        """Wait for a summary that is on its way, or the next start would send it again."""
        if as_asked:
            self._record.short_runs = 0
        deadline_s = time.monotonic() + limit_s
        for errand in self._summaries.values():
            errand.jobs.wait_until_done(deadline_s - time.monotonic())

    def problems(self) -> list[tuple[str, str]]:
        return [(each.name, problem) for each in self._errands() if (problem := each.problem)]

    def faults(self) -> dict[str, bool]:
        """Return whether each part that is turned on fails."""
        ping, summaries = self._ping, self._summaries.values()
        parts = {"heartbeat": [ping] if ping else [], "summary": list(summaries)}
        return {part: any(e.problem for e in errands) for part, errands in parts.items() if errands}
