"""Keeps a ward for each disk ever seen, and a worker for each that is attached and wanted."""

import logging
import threading
import time

from scrubd.config.settings import Config
from scrubd.core.findings import Findings
from scrubd.core.reads import Geometry
from scrubd.daemon.clock import Clock
from scrubd.daemon.disk.snapshot import is_overdue
from scrubd.daemon.disk.state import DiskState
from scrubd.daemon.disk.worker import Surroundings, Worker
from scrubd.daemon.log import fields
from scrubd.linux.discovery.inventory import take_inventory
from scrubd.linux.discovery.rules import still_wanted
from scrubd.linux.disk import Disk
from scrubd.policy.host import Host
from scrubd.policy.memory import Memory
from scrubd.store.records import DiskRecord, StoredDisk
from scrubd.units import MIB, MINUTE_S

log = logging.getLogger(__name__)

STUCK_S = MINUTE_S
_QUANTA_PER_READ_MAX = 64
_SLOW_CONDITIONS_EVERY = 5  # ticks
_BOOT_GRACE_S = 2 * MINUTE_S


def _attachment(disk: Disk) -> tuple[object, ...]:
    """What a worker is tied to. Any other change of a disk leaves its worker running."""
    return disk.path, disk.attachment, disk.stat_dirs, disk.size_bytes, disk.smart_type


class Registry:
    """Only the main thread changes this. Others get whole lists, which are never changed."""

    def __init__(
        self, stored: list[StoredDisk], config: Config, clock: Clock, surroundings: Surroundings
    ) -> None:
        self.warnings: tuple[str, ...] = ()
        self.wants_refresh = False
        self._clock, self._surroundings = clock, surroundings
        self._host = Host(threading.Lock())
        self.wards = [
            DiskState(disk.record, Findings(disk.findings), config.policy, clock, self._host)
            for disk in stored
        ]
        self._workers: dict[str, Worker] = {}
        self._counters: dict[Worker, list[bytes]] = {}
        self._closing: dict[str, threading.Thread] = {}
        self._ticks = 0

    @property
    def shown(self) -> list[DiskState]:
        return [ward for ward in self.wards if ward.shown]

    def refresh(self, config: Config) -> None:
        """Follow the disks that there are now, and the config."""
        inventory = take_inventory(config, {ward.id: ward.record.place for ward in self.wards})
        for warning in inventory.warnings:
            if warning not in self.warnings:
                log.warning("%s", warning)
        self.warnings, self.wants_refresh = inventory.warnings, False
        segments = [disk.policy.segment_bytes for disk in inventory.disks] or [MIB]
        quantum_bytes = max(min(segments), max(segments) // _QUANTA_PER_READ_MAX)
        self._host.configure(config.host_bytes_per_s, config.max_wakes, quantum_bytes)
        present = {disk.id: disk for disk in inventory.disks}
        unwanted = {skipped.unwanted_id for skipped in inventory.skipped}
        known = {ward.id for ward in self.wards}
        wards = self.wards + [self._new_ward(d) for d in inventory.disks if d.id not in known]
        changed = []
        for ward in wards:
            before = ward.disk, ward.wanted
            if ward.id in present:
                self._attach(ward, present[ward.id])
            else:
                wanted = ward.id not in unwanted and still_wanted(ward.record.named_by, config)
                self._detach(ward, wanted=wanted)
            if (ward.disk, ward.wanted) != before:
                changed.append(ward)
        self.wards = sorted(wards, key=lambda w: (len(w.record.device), w.record.device, w.id))
        if changed:
            self._surroundings.saver.save_soon(*changed)

    def _new_ward(self, disk: Disk) -> DiskState:
        geometry = Geometry(disk.size_bytes, disk.logical_bytes, disk.logical_bytes)
        record = DiskRecord(disk.id, Memory.new(geometry, disk.policy, self._clock.now_s()))
        log.info("new disk: %s", fields(disk=disk.id, dev=disk.path, size_bytes=disk.size_bytes))
        return DiskState(record, Findings(), disk.policy, self._clock, self._host)

    def _attach(self, ward: DiskState, disk: Disk) -> None:
        worker = self._workers.get(ward.id)
        if worker and _attachment(worker.disk) != _attachment(disk):
            if "stuck" in ward.record.announced and worker.disk.attachment == disk.attachment:
                self.wants_refresh = True  # a second worker would queue a read behind this one
            else:
                self._retire(ward, watching_ends=False)
        with ward.lock:
            ward.attach(disk)
        if ward.id not in self._workers:
            worker = Worker(ward, disk, self._surroundings)
            self._workers = self._workers | {ward.id: worker}
            worker.start(after=self._closing.pop(ward.id, None))

    def _detach(self, ward: DiskState, *, wanted: bool) -> None:
        self._retire(ward, watching_ends=not wanted)
        with ward.lock:
            ward.disk, ward.wanted = None, wanted

    def _retire(self, ward: DiskState, *, watching_ends: bool) -> None:
        if worker := self._workers.get(ward.id):
            self._workers = {key: other for key, other in self._workers.items() if key != ward.id}
            self._counters.pop(worker, None)
            self._closing[ward.id] = worker.retire(watching_ends=watching_ends)

    def tick(self) -> None:
        """Once a second: spot the spin-ups of sleepers, and announce what has gone wrong."""
        for worker in self._workers.values():
            if (
                worker.ward.activity[0] not in ("reading", "yielding")
                and worker.ward.scrubber.sleeper
            ):
                counters = worker.access.watch.files.raw()
                if counters != self._counters.get(worker):
                    self._counters[worker] = counters
                    worker.ward.poked.set()
        self._ticks += 1
        slow_too = self._ticks % _SLOW_CONDITIONS_EVERY == 1
        if changed := [ward for ward in self.shown if self._judge(ward, slow_too=slow_too)]:
            self._surroundings.saver.save_now(*changed, wait_s=0)

    def _judge(self, ward: DiskState, *, slow_too: bool) -> bool:
        worker = self._workers.get(ward.id)
        since_s = worker and worker.access.waiting_since_s
        stuck = bool(since_s and time.monotonic() - since_s >= STUCK_S)
        if not (slow_too or stuck or ward.record.announced or ward.trouble or not worker):
            return False
        with ward.lock:
            now_s = self._clock.now_s()
            changed = ward.note_condition("stuck", stuck)
            if stuck:
                ward.scrubber.let_go()
            state, reason = ward.state
            # Disks can be slow to turn up at boot.
            if ward.was_attached or time.clock_gettime(time.CLOCK_BOOTTIME) > _BOOT_GRACE_S:
                changed |= ward.note_condition(
                    "missing", state == "missing" and not ward.record.usb
                )
            changed |= ward.note_condition("unusable", state == "unusable", reason)
            changed |= ward.note_condition("failing", ward.record.memory.failing)
            changed |= ward.note_condition("degrading", ward.record.memory.agenda.degrading(now_s))
            return changed | ward.note_condition("overdue", is_overdue(ward, now_s))

    def flush_signatures(self) -> None:
        for worker in self._workers.values():
            worker.checking.flush()

    def stop(self) -> None:
        for closing in [worker.retire(watching_ends=False) for worker in self._workers.values()]:
            closing.join()
