"""Keeps a state for each disk ever seen, and a worker for each that is attached and wanted."""

import logging
import math
import threading
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from scrubd.config.settings import Config, Policy
from scrubd.core.background import JobQueue
from scrubd.core.errors import ScrubdError
from scrubd.core.findings import Findings
from scrubd.core.log import fields, flush_log
from scrubd.core.reads import Geometry
from scrubd.core.units import MIB, MINUTE_S
from scrubd.daemon.worker import Worker
from scrubd.disk.clock import Clock
from scrubd.disk.save_queue import SaveQueue
from scrubd.disk.snapshot import Snapshot
from scrubd.disk.state import Arrival, DiskState
from scrubd.host.names import partition_windows
from scrubd.linux.conditions import on_battery
from scrubd.linux.discovery.docks import dock_of, guest_id, place_in
from scrubd.linux.discovery.inventory import find_disk, take_inventory
from scrubd.linux.discovery.rules import name_of_absent, policy_of_absent, still_wanted
from scrubd.linux.disk import Disk
from scrubd.linux.io import buffers
from scrubd.linux.programs import still_runs
from scrubd.policy.host import Host
from scrubd.policy.memory import Memory
from scrubd.store.records import DiskRecord, ParityStores, StoredDisk, VerifyRequest

if TYPE_CHECKING:
    from scrubd.daemon.parity.keeper import Keeper

log = logging.getLogger(__name__)

STUCK_S = MINUTE_S
_QUANTA_PER_READ_MAX = 64
_BATTERY_EVERY, _SLOW_CONDITIONS_EVERY = 5, 5  # ticks
_BOOT_GRACE_S = _RETURN_S_MAX = 2 * MINUTE_S
_REPORT_WAIT_S_MAX, _REPORT_POLL_S = 4.0, 0.005


def _attachment(disk: Disk) -> tuple[object, ...]:
    """What a worker is tied to. Any other change of a disk leaves its worker running."""
    return disk.path, disk.attachment, disk.stat_dirs, disk.size_bytes, disk.smart_type


def _find_again(disk_id: str, path: str, config: Config, places: dict[str, str]) -> Disk | None:
    for name in (path, disk_id):
        with suppress(ScrubdError):
            if (disk := find_disk(name, config, places)).id == disk_id and disk.size_bytes:
                return disk
    return None


class Registry:
    """Only the main thread changes this. Others get whole lists, which are never changed.

    A `temporary` daemon's has only the disks that it is asked to verify, and leaves the others as
    they are stored.
    """

    def __init__(
        self,
        stored: list[StoredDisk],
        config: Config,
        clock: Clock,
        saves: SaveQueue,
        *,
        temporary: bool = False,
    ) -> None:
        self.warnings: tuple[str, ...] = ()
        self.wants_refresh = False
        self.work_for_locator = threading.Event()
        self._clock, self._saves, self._state_dir = clock, saves, config.state_dir
        self._host = Host(threading.Lock())
        self._on_battery = threading.Event()
        self.states = [
            self._state_of(d.record, Findings(d.findings), config.policy) for d in stored
        ]
        self._temporary = temporary
        self._left_out, self.states = (self.states, []) if temporary else ([], self.states)
        self._unconfigured: set[str] = set()  # the disks that are here only to be verified
        self._workers: dict[str, Worker] = {}
        self._stored_statuses = {d.record.id: d.status for d in stored} if temporary else {}
        self._tables: dict[str, JobQueue] = defaultdict(partial(JobQueue, "tables"))
        self._keepers: dict[str, Keeper] = {}
        self._ticks = 0
        self._lost_s = -math.inf
        self._follow_battery()
        for state in self.states:  # before any worker could go on with it
            if (request := state.verifying) and not (request.asker and still_runs(request.asker)):
                state.stop_verification()

    @property
    def shown(self) -> list[DiskState]:
        return [state for state in self.states if state.shown]

    @property
    def known(self) -> list[DiskState]:
        """With those that are left out."""
        return self.states + self._left_out

    def left_out(self) -> list[DiskState]:
        return list(self._left_out)

    def stored_status(self, state: DiskState) -> dict[str, Any] | None:
        """A disk that is left out has not been looked at, so its status stays as it was stored."""
        return self._stored_statuses[state.id] if state in self._left_out else None

    def snapshots(self, states: list[DiskState]) -> list[Snapshot]:
        """Return only what has been stored and logged, unless the state disk is slow."""
        deadline_s, taken = time.monotonic() + _REPORT_WAIT_S_MAX, []
        for state in states:
            # So that no report has the end of a pass without its findings.
            while (snapshot := state.snapshot()).comparing and time.monotonic() < deadline_s:
                time.sleep(_REPORT_POLL_S)
            taken.append(snapshot)
        self.wait_until_told(deadline_s - time.monotonic())
        return taken

    def wait_until_told(self, limit_s: float = _REPORT_WAIT_S_MAX) -> None:
        self._saves.wait_until_saved(limit_s)
        flush_log()

    def refresh(self, config: Config) -> None:
        """Follow the disks that there are now, and the config."""
        places, arrivals = self._follow_docks()
        inventory = take_inventory(config, places, [state.last_seen for state in self.shown])
        for warning in inventory.warnings:
            if warning not in self.warnings:
                log.warning("%s", warning)
        self.warnings, self.wants_refresh = inventory.warnings, False
        segments = [disk.policy.segment_bytes for disk in inventory.disks] or [MIB]
        quantum_bytes = max(min(segments), max(segments) // _QUANTA_PER_READ_MAX)
        self._host.configure(config.host_bytes_per_s, config.max_wakes, quantum_bytes)
        present = {disk.id: disk for disk in inventory.disks}
        unwanted = {skipped.unwanted_id for skipped in inventory.skipped}
        requests = {state.id: state.verifying for state in self.states} | {
            disk_id: arrival.verification and arrival.verification.request
            for disk_id, arrival in arrivals.items()
        }
        unconfigured = {
            disk_id: _find_again(disk_id, request.path, config, places)
            for disk_id, request in requests.items()
            if request and disk_id not in present
        }
        self._unconfigured = set(unconfigured)
        present |= {disk.id: disk for disk in unconfigured.values() if disk}
        for disk in present.values():
            if disk.id in arrivals or not (self._temporary or disk.id in requests):
                self._take_in(disk)
        for state in self.states:
            if state.id in present:
                self._attach(state, present[state.id], config)
                if state.id in arrivals:
                    state.enter_dock(arrivals[state.id])
            else:
                seen = state.last_seen
                wanted = state.id not in unwanted and still_wanted(seen.named_by, config)
                wanted |= state.id in unconfigured
                self._retire(state.id, for_good=not wanted)
                name = name_of_absent(config, seen)
                state.detach(policy_of_absent(config, seen), wanted=wanted, name=name)
        self.states = sorted(self.states, key=lambda s: (len(s.device), s.device, s.id))

    def begin_verification(self, request: VerifyRequest, config: Config) -> None:
        disk = find_disk(request.path, config, self._places)
        if not disk.size_bytes:
            raise ScrubdError("it is empty", "check that it has a medium")
        self._take_in(disk).begin_verification(request)
        self.refresh(config)

    def verified_for(self, request: VerifyRequest, *, left_out: bool = False) -> DiskState | None:
        for state in self._left_out if left_out else self.states:
            if (last := state.verification()[0]) and last.request == request:
                return state
        return None

    def resume_verification(self, request: VerifyRequest, config: Config) -> None:
        """Carry on with one that another daemon began."""
        if state := self.verified_for(request, left_out=True):
            self._bring_back(state)
            self.refresh(config)

    @property
    def _places(self) -> dict[str, str]:
        return {state.id: state.place for state in self.known}

    def _take_in(self, disk: Disk) -> DiskState:
        for state in self.known:
            if state.id == disk.id:
                self._bring_back(state)
                return state
        self.states = [*self.states, state := self._new(disk)]
        return state

    def _bring_back(self, state: DiskState) -> None:
        if state in self._left_out:
            self.states = [*self.states, state]
            self._left_out.remove(state)

    def _follow_docks(self) -> tuple[dict[str, str], dict[str, Arrival]]:
        """Return each id's place, and the drives that have been found in another's dock."""
        serials = {state.id: state.drive_serial for state in self.known}
        guests: dict[str, str] = {}
        arrivals = {}
        for state in self.states:
            if (serial := state.stranger) and state.disk:
                dock_id = dock_of(state.disk)
                disk_id = dock_id if serial == serials.get(dock_id) else guest_id(dock_id, serial)
                arrivals[disk_id] = state.leave_dock(serial, is_guest=state.id != dock_id)
                if disk_id != dock_id:
                    guests[disk_id] = place_in(dock_id)
        return self._places | guests, arrivals

    def _state_of(self, record: DiskRecord, findings: Findings, policy: Policy) -> DiskState:
        shared = self._clock, self._host, self._saves, self.work_for_locator.set
        return DiskState(record, findings, policy, *shared)

    def _new(self, disk: Disk) -> DiskState:
        geometry = Geometry(disk.size_bytes, disk.logical_bytes, disk.logical_bytes)
        record = DiskRecord(disk.id, Memory.new(geometry, disk.policy, self._clock.now_s()))
        log.info("new disk: %s", fields(disk=disk.id, dev=disk.path, size_bytes=disk.size_bytes))
        state = self._state_of(record, Findings(), disk.policy)
        state.attach(disk)  # before other threads see it
        return state

    def _keep_parity(self, state: DiskState, disk: Disk, config: Config) -> None:
        if keeper := self._keepers.get(disk.id):
            keeper.writer.configure(disk, config)
        elif disk.policy.parity or state.parity.stores != ParityStores():
            from scrubd.daemon.parity.keeper import Keeper  # most daemons need none

            keeper = Keeper(state, disk, config, lambda: self.known)
            self._keepers[disk.id] = keeper

    def _attach(self, state: DiskState, disk: Disk, config: Config) -> None:
        worker = self._workers.get(disk.id)
        if worker and _attachment(worker.disk) != _attachment(disk):
            if worker.waiting_s >= STUCK_S and worker.disk.attachment == disk.attachment:
                self.wants_refresh = True  # a second worker would queue a read behind this one
            else:
                self._retire(disk.id, for_good=False)
        state.attach(disk, scrubbed=not (self._temporary or disk.id in self._unconfigured))
        self._take_traps_of_partitions(state, disk)
        self._keep_parity(state, disk, config)
        if disk.id not in self._workers:
            files = self._state_dir, self._tables[disk.id], partial(self._keepers.get, disk.id)
            worker = Worker(state, disk, self._clock, self._saves, self._on_battery, *files)
            self._workers = self._workers | {disk.id: worker}

    def _take_traps_of_partitions(self, state: DiskState, disk: Disk) -> None:
        """A partition that was verified by its own name has a record of its own."""
        if parts := [s for s in self.known if s.id.startswith(f"{disk.id}-part") and s.traps()]:
            windows = partition_windows(disk)
            for part in parts:
                window = windows.get(part.id)
                if window and window.length == part.layout.size_bytes:  # or else it was made anew
                    state.take_traps(trap.shifted(window.start) for trap in part.traps())

    def _retire(self, disk_id: str, *, for_good: bool) -> None:
        if worker := self._workers.get(disk_id):
            self._workers = {key: other for key, other in self._workers.items() if key != disk_id}
            worker.retire(for_good=for_good)
            self._lost_s = self._lost_s if for_good else self._clock.now_s()

    def tick(self) -> None:
        """Once a second: spot the spin-ups of sleepers, and announce what has gone wrong."""
        self._ticks += 1
        if self._ticks % _BATTERY_EVERY == 0:
            self._follow_battery()
            buffers.spare.clear()  # so that a daemon at rest has none
        slow_too = self._ticks % _SLOW_CONDITIONS_EVERY == 1
        booting = self.is_booting
        for keeper in self._keepers.values():
            keeper.writer.watch_for_hang()
        for state in self.states:
            self._follow_verification(state)
            if state.id in self._unconfigured:  # no hot-plug event tells of these
                self.wants_refresh |= not state.verifying or state.activity().state == "missing"
        if slow_too and any("-part" in state.id and state.has_damage for state in self.states):
            for state in self.states:
                if disk := state.disk:
                    self._take_traps_of_partitions(state, disk)
        for state in self.shown:
            if worker := self._workers.get(state.id):
                worker.watch_for_spinup()
            self.wants_refresh |= bool(state.stranger)
            stuck = worker is not None and worker.waiting_s >= STUCK_S
            state.check_conditions(stuck=stuck, booting=booting, slow_too=slow_too)

    def _follow_verification(self, state: DiskState) -> None:
        if not (request := state.verifying):
            return
        if request.asker and not still_runs(request.asker):
            state.stop_verification()
        elif self._tables[state.id].stalled_s(self._clock.now_s()) >= STUCK_S:
            state.comparison.note_table_hangs()
        state.follow_verification()

    @property
    def is_booting(self) -> bool:
        """Say whether the host has just started, so that a disk may yet turn up."""
        return time.clock_gettime(time.CLOCK_BOOTTIME) < _BOOT_GRACE_S

    @property
    def awaits_return(self) -> bool:
        """Say whether a disk has just gone, which may be back in a moment."""
        return self._clock.now_s() < self._lost_s + _RETURN_S_MAX

    def _follow_battery(self) -> None:
        if (discharging := on_battery()) != self._on_battery.is_set():
            (self._on_battery.set if discharging else self._on_battery.clear)()
            self.wake_all()

    def wake_all(self) -> None:
        for state in self.states:
            state.wake()

    def flush_observers(self) -> None:
        for worker in self._workers.values():
            worker.flush_observers()

    def stop(self) -> None:
        for state in self.states:
            self._follow_verification(state)  # a temporary daemon stops when its command has gone
        for disk_id in self._workers:
            self._retire(disk_id, for_good=False)

    def wait_for_tables(self, limit_s: float) -> None:
        deadline_s = time.monotonic() + limit_s
        for jobs in self._tables.values():
            jobs.wait_until_done(deadline_s - time.monotonic())
        for keeper in self._keepers.values():
            keeper.writer.finish(deadline_s - time.monotonic())
