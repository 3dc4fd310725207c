"""The daemon's main loop. The story of one pass, from discovery to report:

The `Registry` takes an inventory of the host, and gives each disk a `DiskState`, which owns all
that is known of it under a stable id, and a `Worker` thread. The worker looks at the disk's I/O
counters, and the policy answers "read this range" or "wait, for this reason". The read loop reads,
shows the result to its observers, and hands it back. Off to the side, a `SmartPoller` asks the
drive about itself whenever that wakes nothing.

When a read fails, the policy narrows it to the sector and the disk's journal queues an event. The
`Saver` writes finding, progress and event in one transaction; only then is the finding logged,
shown and given to the `Outbox`, for `notify` and `on_event`. `status` and metrics are snapshots.

A read can hang for minutes, so nothing waits for a worker. This loop only ticks once a second: it
follows hot-plug and reloads, spots spin-ups and stuck disks, feeds systemd's watchdog, and starts
the heartbeat and the summary when they are due.

`scrubd verify` needs all of this too. So where no daemon runs, it starts a `temporary` one, which
reads only the disks that it is asked to, and gives way when the real one starts.
docs/developing.md lists the threads, and what each of them owns.
"""

import gc
import logging
import math
import os
import queue
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from scrubd import __version__
from scrubd.config.load import load_config
from scrubd.config.notify import Notify
from scrubd.config.report import config_warnings
from scrubd.config.settings import Config
from scrubd.core.container import where_to_look
from scrubd.core.errors import Exit, ScrubdError
from scrubd.core.log import flush_log, log_bug, start_logging
from scrubd.core.text import counted, printable
from scrubd.daemon.locator import Locator
from scrubd.daemon.notify.hook import Hook
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.notify.service import ServiceNotifier
from scrubd.daemon.notify.urls import url_receivers
from scrubd.daemon.parity_files import ParityFileWatch
from scrubd.daemon.recovery import load_state
from scrubd.daemon.registry import Registry
from scrubd.daemon.saver import Saver
from scrubd.daemon.serve.commands import Commands
from scrubd.daemon.serve.control import ControlServer, ReadOnlyServer
from scrubd.daemon.serve.exporter import Exporter
from scrubd.daemon.serve.metrics import Collector
from scrubd.disk.clock import Clock
from scrubd.disk.history import History
from scrubd.disk.save_queue import SaveQueue, Urgency
from scrubd.disk.snapshot import Snapshot
from scrubd.host.client import DaemonClient, temporary_config
from scrubd.host.monitoring import public_document, public_json, socket_beside
from scrubd.host.orders import Request
from scrubd.linux.discovery.hotplug import ChangeWatch
from scrubd.status import DiskStatus
from scrubd.store.database import Store, StoreError
from scrubd.store.folder import FolderBusyError, locked_folder

if TYPE_CHECKING:
    from scrubd.daemon.notify.signs_of_life import SignsOfLife

log = logging.getLogger(__name__)

_TICK_S = 1.0
_STOP_LIMIT_S = 1.7
_HUNG_S = 4.0
_FILES_MAX = 8192
_FIRST_SAVE_WAIT_S = 2.0
_BUG = 0  # comes in among the signals, none of which has this number
_LOCK_WAIT_S, _HAND_OVER_S_MAX, _LOCK_POLL_S = 0.5, 10.0, 0.02

# What the main thread is to attend to: a signal's number, or a call for another thread.
Inbox = queue.SimpleQueue[int | Callable[[], None]]


def run(config_path: str | None, *, temporary: bool = False) -> None:
    """Run until SIGTERM or SIGINT, and then end the process."""
    signals: Inbox = queue.SimpleQueue()  # its put is safe in a handler
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: signals.put(number))

    def stop_for_bug(failure: threading.ExceptHookArgs) -> None:
        """Without one of its threads the daemon would only seem to work. systemd restarts it."""
        log.error("bug in scrubd, please report it", exc_info=failure.exc_value)
        signals.put(_BUG)

    threading.excepthook = stop_for_bug
    config = load_config(config_path)
    start_logging()
    _allow_more_files()
    with ExitStack() as resources:
        resources.callback(flush_log)
        if temporary:
            config = temporary_config(config)
            resources.enter_context(locked_folder(config.state_dir))
            threading.Thread(target=_stop_with_parent, args=[signals], daemon=True).start()
        else:
            _take_state_folder(config, resources)
        exit_code = Supervisor(config_path, config, resources, signals, temporary=temporary).run()
    # A worker that hangs in a read keeps the process alive even so, but it holds nothing now.
    os._exit(exit_code)


def _stop_with_parent(signals: Inbox) -> None:
    os.read(sys.stdin.fileno(), 1)
    signals.put(signal.SIGTERM)


def _take_state_folder(config: Config, resources: ExitStack) -> None:
    """Lock it, and ask a temporary daemon that has it to stop."""
    began_s, limit_s = time.monotonic(), _LOCK_WAIT_S
    while True:
        try:
            return resources.enter_context(locked_folder(config.state_dir))
        except FolderBusyError:
            if time.monotonic() > began_s + limit_s:
                raise
        with suppress(ScrubdError):
            DaemonClient(temporary_config(config).socket).ask("hand-over")
            limit_s = _HAND_OVER_S_MAX
        time.sleep(_LOCK_POLL_S)


def _next_signal(signals: Inbox, wait_s: float) -> int | Callable[[], None] | None:
    try:
        return signals.get(timeout=wait_s)
    except queue.Empty:
        return None


def _allow_more_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _FILES_MAX)), hard))


class Supervisor:
    def __init__(
        self,
        config_path: str | None,
        config: Config,
        resources: ExitStack,
        signals: Inbox,
        *,
        temporary: bool,
    ) -> None:
        self._config_path, self._config = config_path, config
        self._signals, self._temporary = signals, temporary
        store = Store(config.state_dir)
        disks, meta, damage = load_state(store)
        if damage and temporary:
            raise damage
        latest_s = max((disk.record.memory.as_of_s for disk in disks), default=0.0)
        self._clock = Clock(meta.clock, latest_s)
        self._saves = saves = SaveQueue(self._clock)
        self._outbox = Outbox(meta.backlogs, on_sent=partial(saves.request, Urgency.NOW))
        self._registry = Registry(disks, config, self._clock, saves, temporary=temporary)
        for state in self._registry.states:
            with suppress(StoreError, ValueError, TypeError):  # only the web page needs it
                state.take_history(History(recent=True).load(store, state.id))
        self._signs_record = meta.signs
        self._signs: SignsOfLife | None = None
        self._saver = Saver(
            store, damage, self._clock, saves, self._registry, self._outbox, meta.signs
        )
        self._locator = Locator(
            self._registry, lambda: self._config, self._clock, temporary=temporary
        )
        self._parity_files = ParityFileWatch(self._registry, config.state_dir, self._locator.are_up)
        self._commands = Commands(
            self._registry, saves, self._saver, self._outbox, self._in_main, self._failing_receivers
        )
        collector = Collector(self._snapshots, self._faults)
        self._exporter = Exporter(collector, self._page, self._status_json)
        self._service = ServiceNotifier(config.socket)
        self._started = threading.Event()
        self._suspended_s = self._clock.suspended_s()
        resources.callback(ControlServer(config.socket, self._handle).close)
        self._ticked = threading.Event()
        if not temporary:
            try:
                resources.callback(ReadOnlyServer(socket_beside(config.socket), self._public).close)
            except ScrubdError as error:
                log.warning("`status --nagios` will not work: %s", error.one_line())
        resources.callback(self._exporter.close)
        self._exporter.listen(config.metrics_listen, config.metrics_tls)

    def _handle(self, request: Request) -> dict[str, Any]:
        if self._temporary and request.get("command") == "hand-over":
            self._signals.put(signal.SIGTERM)
            return {}
        self._started.wait()  # before the first inventory, every stored disk would look missing
        if request.get("command") == "parity-file":  # one has just been made or checked
            self._parity_files.is_needed = True
            return {}
        if request.get("command") == "status":
            self._parity_files.refresh()
        return self._commands.handle(request)

    def _public(self, request: Request) -> dict[str, Any]:
        self._ticked.clear()
        if not self._ticked.wait(_HUNG_S):
            return {"error": "the daemon hangs", "hint": where_to_look()}
        disks = [snapshot.status for snapshot in self._snapshots()]
        return public_document(disks, self._failing_parts())

    def _status_json(self) -> dict[str, Any]:
        disks = [snapshot.status for snapshot in self._snapshots()]
        faults, is_damaged = self._failing_parts(), bool(self._saver.damaged_files)
        return public_json(disks, faults, self._registry.warnings, state_damaged=is_damaged)

    def _failing_parts(self) -> list[str]:
        faults = [part for part, holds in self._faults().items() if holds]
        faults += ["main loop"] if self._commands.is_stalled else []
        if "state" in faults and not self._saver.problem:
            faults[faults.index("state")] = "damaged state"
        return faults

    def _in_main(self, function: Callable[[Config], None]) -> None:
        outcome: queue.SimpleQueue[ScrubdError | None] = queue.SimpleQueue()

        def call() -> None:
            try:
                function(self._config)
            except ScrubdError as error:
                outcome.put(error)
            else:
                outcome.put(None)

        self._signals.put(call)
        if error := outcome.get():
            raise error

    def _snapshots(self) -> list[Snapshot]:
        self._started.wait()
        self._parity_files.refresh()
        return self._registry.snapshots(self._registry.shown)

    def _page(self) -> bytes:
        from scrubd.page.render import render_page  # Jinja costs memory, and few hosts need it

        self._started.wait()
        self._parity_files.refresh()
        disks = [state.described() for state in self._registry.shown]
        self._registry.wait_until_told()
        return render_page(disks, self._failing_parts(), self._registry.warnings)

    def _status_of(self, disk_id: str) -> DiskStatus | None:
        return next((each.status() for each in self._registry.states if each.id == disk_id), None)

    def _failing_receivers(self) -> list[tuple[str, str]]:
        failing = [(receiver.name, problem) for receiver, problem in self._outbox.problems()]
        return failing + (self._signs.problems() if self._signs else [])

    def _faults(self) -> dict[str, bool]:
        failing = [receiver for receiver, _ in self._outbox.problems()]
        return {
            "state": bool(self._saver.problem or self._saver.damaged_files),
            "on_event": any(isinstance(receiver, Hook) for receiver in failing),
            "notify": any(not isinstance(receiver, Hook) for receiver in failing),
            "reload": "reload" in self._commands.warnings,
        } | (self._signs.faults() if self._signs else {})

    def run(self) -> Exit:
        self._saver.start(after_save=self._exporter.note_change)
        self._apply(self._config)
        self._outbox.start()
        self._locator.start()
        # So that a state which is damaged, or cannot be written, is known from the start.
        self._saves.request(Urgency.NOW)
        self._saves.wait_until_saved(_FIRST_SAVE_WAIT_S)
        self._commands.ticked_s = time.monotonic()
        self._started.set()
        gc.freeze()  # or each large report would have the collector walk all that is loaded
        self._tell_host()
        self._service.tell("READY=1")
        attached = sum(state.disk is not None for state in self._registry.states)
        log.info("scrubd %s is scrubbing %s", __version__, counted(attached, "disk"))
        tick_s = min(_TICK_S, self._service.tick_s_max)
        due_s, exit_code = time.monotonic() + tick_s, Exit.FAILED
        try:
            while True:
                wait_s = due_s - time.monotonic()  # so that no stream of signals puts a tick off
                number = _next_signal(self._signals, wait_s) if wait_s > 0 else None
                if number is None:
                    self._tick()
                    due_s = time.monotonic() + tick_s
                elif callable(number):
                    number()
                elif number == signal.SIGHUP and not self._temporary:
                    self._reload()
                else:
                    exit_code = Exit.FAILED if number == _BUG else Exit.OK
                    return exit_code
        except Exception:
            log_bug()
            return Exit.FAILED
        finally:
            self._stop(as_asked=exit_code == Exit.OK)

    def _tick(self) -> None:
        self._ticked.set()
        self._commands.ticked_s = time.monotonic()
        if (
            self._watch.changed(closely=self._registry.awaits_return)
            or self._registry.wants_refresh
        ):
            self._registry.refresh(self._config)
        if self._clock.follow_wall():
            self._saves.request(Urgency.SOON)
        if (suspended_s := self._clock.suspended_s()) > self._suspended_s + _TICK_S:
            self._suspended_s = suspended_s
            self._registry.wake_all()  # their timers stood still meanwhile
        self._saver.event_log.write((), time.monotonic())
        self._registry.tick()
        self._parity_files.tick()
        self._warn("textfile", self._exporter.textfile_problem)
        self._tell_host()

    def _tell_host(self) -> None:
        if not self._temporary:
            has_fault = any(self._faults().values())
            self._service.tick(lambda: [state.brief() for state in self._registry.shown], has_fault)
        if self._signs:
            self._signs.tick()

    def _apply(self, config: Config) -> None:
        self._config = config
        if config.files not in ((), (config.path,)):
            log.info("config read from %s", ", ".join(map(printable, config.files)))
        for warning in config_warnings(config):
            log.warning("%s", warning)
        hooks = [Hook(config.on_event)] if config.on_event else []
        self._outbox.configure([*url_receivers(config.notify, self._status_of), *hooks])
        self._watch = ChangeWatch(config)
        self._registry.refresh(config)
        self._exporter.write_to(config.metrics_textfile)
        if not self._temporary:
            self._configure_signs(config)

    def _configure_signs(self, config: Config) -> None:
        is_wanted = config.heartbeat or (config.summary_every_s and config.notify != Notify())
        if is_wanted and not self._signs:
            from scrubd.daemon.notify.signs_of_life import SignsOfLife  # most daemons need none

            self._signs = SignsOfLife(
                self._signs_record,
                self._registry,
                self._clock,
                self._saves,
                lambda: any(fails for part, fails in self._faults().items() if part != "summary"),
            )
        if self._signs:
            self._signs.configure(config)

    def _reload(self) -> None:
        self._service.tell("RELOADING=1")
        time.tzset()  # for `hours`, if the host has moved to another time zone
        try:
            config = load_config(self._config_path)
            self._exporter.listen(config.metrics_listen, config.metrics_tls)
        except ScrubdError as error:
            problem = f"the config was not reloaded, and the old one holds: {error.one_line()}"
            log.error("%s", problem)
            self._warn("reload", problem)
        else:
            fixed = {"state_dir": self._config.state_dir, "socket": self._config.socket}
            if any(getattr(config, key) != value for key, value in fixed.items()):
                log.warning("a change of state_dir or socket needs a restart")
            self._warn("reload", None)
            self._apply(replace(config, **fixed))  # type: ignore[arg-type]
            log.info("config reloaded")
        self._service.tell("READY=1")

    def _warn(self, subject: str, warning: str | None) -> None:
        others = {key: text for key, text in self._commands.warnings.items() if key != subject}
        self._commands.warnings = others | ({subject: warning} if warning else {})

    def _stop(self, *, as_asked: bool) -> None:
        self._service.tell("STOPPING=1")
        deadline_s = time.monotonic() + _STOP_LIMIT_S
        self._registry.stop()
        self._registry.wait_for_tables(_STOP_LIMIT_S / 2)  # they may yet bring a finding
        if self._signs:
            self._signs.stop(deadline_s - _STOP_LIMIT_S / 2 - time.monotonic(), as_asked=as_asked)
        self._saves.request_last(*(state.id for state in self._registry.states))
        saved = self._saves.wait_until_saved(deadline_s - time.monotonic())
        self._registry.wait_for_tables(deadline_s - time.monotonic())
        self._saver.event_log.write((), math.inf)
        if not saved:
            log.warning("stopping without the last save, since the state disk is slow to answer")
        elif self._saver.problem:
            log.warning("stopping without the last save: %s", self._saver.problem)
        else:
            log.info("stopped")
