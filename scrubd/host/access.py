"""The one way from a name to a disk, and to all that is known of it.

    with open_host(config) as host:
        disk = host.disk(name)
        with disk.scan() as scan: ...
        disk.tell(Mended(...))

The service answers if it runs. Once it has failed to, the state file does. Much is imported only
when it is needed, since it would make `status` a third slower.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from scrubd.advice.wording import shown_name
from scrubd.config.settings import Config
from scrubd.core.codec import encode
from scrubd.core.errors import AmbiguousError, ScrubdError
from scrubd.core.findings import Finding, Findings
from scrubd.core.ranges import Extent, RangeSet, batches
from scrubd.core.text import counted, quoted, shell_word
from scrubd.host.client import DaemonClient, DaemonDownError, DiskLabel
from scrubd.linux.disk import Disk as Disk
from scrubd.linux.disk import called, several
from scrubd.linux.known_traps import keeping_off
from scrubd.status import (
    ActionReply,
    DiskDetail,
    DiskStatus,
    FindingStatus,
    HostStatus,
    Mended,
    Places,
)

if TYPE_CHECKING:
    from scrubd.host.offline import StateFile
    from scrubd.reader.scan import Scan

T = TypeVar("T")

_FINDINGS_PER_REQUEST = 200  # to stay within the size of a request to the daemon
_RECHECK_WAIT_S, _RECHECK_POLL_S = 60.0, 0.2


@contextmanager
def open_host(
    config: Config, *, needs_service: bool = False, search_traps: bool = False
) -> Iterator["OpenHost"]:
    """Within it, no search for what lies on a disk reads a known trap, unless `search_traps`."""
    host = OpenHost(config, needs_service=needs_service)
    with keeping_off(dict if search_traps else host.traps):
        yield host


class OpenHost:
    def __init__(
        self, config: Config, status: HostStatus | None = None, *, needs_service: bool = False
    ) -> None:
        """`status` is for a caller that has it from elsewhere."""
        self.config, self._status, self._needs_service = config, status, needs_service
        self._service: DaemonClient | None = DaemonClient(config.socket)
        self._has_failed = False
        self.scanned: list[tuple[str, Findings]] = []  # by this command, each with its device

    def _ask(self, call: Callable[["DaemonClient | StateFile"], T]) -> T:
        if self._service:
            try:
                return call(self._service)
            except DaemonDownError:
                if self._needs_service:
                    raise
                self._service = None
        return call(self._state_file)

    def _ask_or(self, nothing: T, call: Callable[["DaemonClient | StateFile"], T]) -> T:
        """A disk can be read if the daemon hangs or may not be asked, or the state is damaged."""
        if self._service and not self._has_failed:
            try:
                return call(self._service)
            except ScrubdError:
                self._has_failed = True
        with suppress(ScrubdError):
            return call(self._state_file)
        return nothing

    @cached_property
    def _state_file(self) -> "StateFile":
        from scrubd.host.offline import StateFile

        return StateFile(self.config)

    # From a name to a disk.

    def disk(self, name: str, *, wake: bool = True) -> "NamedDisk":
        """Return any attached device or image, whether scrubd has a record of it or not.

        Only if it may `wake` disks is a drive in a dock asked who it is.
        """
        from scrubd.host import names

        labels = self.labels(wake=wake)
        node = names.attached(name, self.config, labels)
        serial = names.hidden_serial(node, labels) if wake else None
        node, ids = names.with_own_id(node, serial, labels)
        disk = NamedDisk(self, name, node.id, found=node, other_ids=ids, woken=wake)
        if not (drive := names.drive_of(node, self.config, labels)):
            return disk
        drive, _ = names.with_own_id(drive, serial, labels)
        disk = replace(disk, drive_id=drive.id)
        # A partition's findings are in its drive's record, unless it has a better one of its own.
        rank = {label.id: 1 + label.shown for label in labels}
        if rank.get(drive.id, 0) <= rank.get(node.id, 0):
            return disk
        window = Extent(node.start_bytes, node.start_bytes + node.size_bytes)
        return replace(disk, id=drive.id, window=window)

    def recorded(self, name: str, *, or_part: bool = False) -> "NamedDisk":
        """Return a disk that scrubd has a record of, attached or not. No disk is touched.

        With `or_part`, the name may also be that of a partition of such a disk.
        """
        try:
            return NamedDisk(self, name, self._recorded_id(name))
        except AmbiguousError:
            raise
        except ScrubdError:
            with suppress(ScrubdError):
                if or_part and (part := self.disk(name, wake=False)).window:
                    return part
            raise

    def _recorded_id(self, name: str) -> str:
        status = self.status
        known = [
            Disk(d.id, d.device, d.aliases, d.model, d.serial, d.label, d.name)
            for d in self.statuses.values()
        ]
        named = [] if "/" in name else called(known, name)
        if not named or (not status.running and name not in self.statuses and os.path.isfile(name)):
            named = self._at_path(name, known)
        # An absent disk keeps its name, but another may have its device or its label by now.
        current = {d.id for d in status.disks if d.state != "missing" or d.name == name}
        named = [disk for disk in named if disk.id in current] or named
        if len(named) > 1:
            raise several(name, named)
        if not named:
            raise ScrubdError(
                f"scrubd has no disk called {quoted(name, 200)}",
                "give the path, mount point, name or serial of a disk that `scrubd status` shows; "
                "if one is left out, `scrubd plan` says why",
            )
        return named[0].id

    def _at_path(self, path: str, known: list[Disk]) -> list[Disk]:
        from scrubd.linux.discovery.mount_points import mounted_at

        # Devices may have been given other names since the daemon last ran.
        if not (mounted_at(path) or (not self.status.running and os.path.exists(path))):
            return called(known, path) or called(known, os.path.abspath(path))
        node = self.disk(path, wake=False).node
        if not self.status.running:
            return [disk for disk in known if disk.id == node.id]
        present = (disk for disk in known if self.statuses[disk.id].state != "missing")
        return [disk for disk in present if disk.path == node.path]

    def labels(self, *, wake: bool) -> list[DiskLabel]:
        has_read_state = self._status is not None and not self._status.running
        return self._ask_or([], lambda keeper: keeper.labels(wake=wake or has_read_state))

    def damaged(
        self, name: str | None, *, weak_too: bool = False
    ) -> list[tuple["NamedDisk", list[FindingStatus]]]:
        """Return the open findings of one disk or of all, by the whole disk that has them."""
        places = self.places() if name is None else self.recorded(name, or_part=True).places()
        by_id: dict[str, list[FindingStatus]] = {}
        for finding in places.errors + (places.weak if weak_too else []):
            if finding.status != "healed":
                by_id.setdefault(finding.disk, []).append(finding)
        return [(NamedDisk(self, disk_id, disk_id), found) for disk_id, found in by_id.items()]

    def damaged_unlisted(self) -> list[str]:
        """Return the attached devices that have findings, but are left out unless named."""
        damaged = (d for d in self.status.former_disks if d.unreadable_bytes or d.corrupt_bytes)
        nodes = (NamedDisk(self, disk.id, disk.id).attached for disk in damaged)
        return [node.path for node in nodes if node]

    # What is known. An id of None means all the disks that `status` shows.

    @property
    def status(self) -> HostStatus:
        """As it was when it was first asked for."""
        self._status = self._status or self._ask(lambda keeper: keeper.status())
        return self._status

    @cached_property
    def statuses(self) -> dict[str, DiskStatus]:
        return {disk.id: disk for disk in self.status.disks + self.status.former_disks}

    def places(self, disk_id: str | None = None) -> Places:
        return self._ask(lambda keeper: keeper.places(disk_id))

    def known_places(self, disk_id: str) -> Places:
        """The same, but none where they cannot be had."""
        return self._ask_or(Places([]), lambda keeper: keeper.places(disk_id))

    def known_traps(self, disk_id: str) -> list[Extent]:
        errors = self.known_places(disk_id).errors
        return [error.extent for error in errors if error.resets_drive]

    def traps(self) -> dict[str, RangeSet]:
        """Return those of all attached disks by their paths, since layers span disks."""
        traps: dict[str, RangeSet] = {}
        met = [(path, list(findings.traps)) for path, findings in self.scanned]
        for path, extents in self._recorded_traps + met:
            traps[path] = RangeSet.of([*traps.get(path, ()), *extents])
        return traps

    @cached_property
    def _recorded_traps(self) -> list[tuple[str, list[Extent]]]:
        status = self._status or self._ask_or(None, lambda keeper: keeper.status())
        return [
            (node.path, traps)
            for disk in (status.disks + status.former_disks if status else ())
            if disk.unreadable_bytes and (traps := self.known_traps(disk.id))
            if (node := NamedDisk(self, disk.id, disk.id).attached)
        ]

    def detail(self, disk_id: str) -> DiskDetail:
        return self._ask(lambda keeper: keeper.detail(disk_id))

    # What can be done.

    def order(self, command: str, disk_id: str | None, **arguments: object) -> ActionReply:
        """Carry out one of `orders.ORDERS`, and return once the result is stored."""
        return self._ask(lambda keeper: keeper.order(command, disk_id, **arguments))

    def acknowledge(self, disk_id: str | None) -> ActionReply:
        names = {} if self.status.running else self.statuses  # only these say what is attached
        reply = self.order("ack", disk_id)
        results = [
            replace(result, shown_as=shown_name(names[result.disk]))
            if result.disk in names
            else result
            for result in reply.results
        ]
        return replace(reply, results=results)

    def recheck(self, disk_id: str | None, repaired: Sequence[Extent] = ()) -> list[str]:
        """Have the service read the findings again, wait for that, and return what was left."""
        results = self.order("recheck", disk_id, repaired=repaired).results
        problems = [f"{each.shown_as} {each.message}" for each in results if not each.done]
        if problems and len(problems) == len(results):
            raise ScrubdError(problems[0])
        asked = {result.disk for result in results if result.done}
        deadline_s = time.monotonic() + _RECHECK_WAIT_S
        while True:
            disks = [d for d in DaemonClient(self.config.socket).status().disks if d.id in asked]
            if not (left := [disk for disk in disks if disk.recheck_bytes]):
                break
            if time.monotonic() > deadline_s:
                late = "{} is not done yet ({}); look again later"
                return problems + [late.format(shown_name(disk), disk.reason) for disk in left]
            time.sleep(_RECHECK_POLL_S)
        return problems + [
            f"{shown_name(disk)}: {counted(disk.rechecks_left, 'range was', 'ranges were')} "
            "not tried, to stay within give_up_after; a recheck tomorrow starts with those"
            for disk in disks
            if disk.rechecks_left
        ]

    def test_event(self) -> dict[str, Any]:
        return DaemonClient(self.config.socket).ask("test-event")


@dataclass(frozen=True)
class NamedDisk:
    """What a name has led to. Findings count from the start of the disk that has the `id`."""

    host: OpenHost
    name: str
    id: str  # of the record that holds its findings, or that would
    window: Extent | None = None  # where it lies on that disk, if it is a partition of it
    found: Disk | None = None  # the node, if the name was looked up among the devices
    drive_id: str | None = None  # if the node is a partition
    other_ids: tuple[str, ...] = ()  # that a file may give the node, if it is in a dock
    woken: bool = False

    @cached_property
    def node(self) -> Disk:
        """The device that was named. Raises a ScrubdError if it is not attached."""
        if self.found:
            return self.found
        from scrubd.host import names

        # By id, since its last name may by now be another disk's.
        return names.attached(self.id, self.host.config, self.host.labels(wake=True))

    @property
    def attached(self) -> Disk | None:
        with suppress(ScrubdError):
            return self.node
        return None

    @property
    def whole(self) -> "NamedDisk":
        """All of the disk that has the record."""
        if not self.window:
            return self
        from scrubd.host import names

        return self.host.disk(names.drive_path(self.node), wake=self.woken)

    def again(self, node_id: str | None = None) -> Disk:
        """Return the node after it was gone. Its name may be another's by now."""
        node_id = node_id or self.node.id
        with suppress(ScrubdError):
            if (node := self.host.disk(self.name, wake=self.woken).node).id == node_id:
                return node
        if (node := self.host.disk(node_id, wake=self.woken).node).id != node_id:
            raise ScrubdError(f"another drive is at {node.path} now")
        return node

    def id_in(self, file_id: str) -> str:
        """Return the node's id, as a file that gives its disk this one would have it."""
        return file_id if file_id in self.other_ids else self.node.id

    @property
    def is_recorded(self) -> bool:
        return any(label.id == self.id for label in self.host.labels(wake=True))

    @property
    def is_listed(self) -> bool:
        return any(disk.id == self.id for disk in self.host.status.disks)

    @cached_property
    def status(self) -> DiskStatus:
        """Raises a ScrubdError unless it `is_recorded`."""
        if not (status := self.host.statuses.get(self.id)):
            raise ScrubdError(
                f"scrubd has no record of {self.node.path}",
                f"find its bad sectors first, with scrubd verify {shell_word(self.node.path)}",
            )
        if self.is_listed or not (node := self.whole.attached):
            return status
        reason = "the config leaves it out, so only `scrubd verify` reads it"
        return replace(
            status, device=node.path, state="resting", reason=reason, due=False, pass_eta=None
        )

    def places(self) -> Places:
        """Return the findings and weak places that it has now."""
        places = self.host.places(self.id)
        errors, weak = (
            [place for place in listed if not self.window or self.window.overlaps(place.extent)]
            for listed in (places.errors, places.weak)
        )
        return Places(errors, weak)

    def detail(self) -> DiskDetail:
        return self.host.detail(self.id)

    def sharing_sectors(self) -> dict[str, int]:
        """Return the ids whose records may cover the node, and where on the node each starts."""
        from scrubd.host import names

        drive = {self.drive_id: -self.node.start_bytes} if self.drive_id else {}
        parts = {key: window.start for key, window in names.partition_windows(self.node).items()}
        return {self.node.id: 0} | drive | parts

    def traps(self, *, only_own: bool = False) -> list[Extent]:
        """Return what must not be read, counted from the node's start, whichever record has it."""
        whole = Extent(0, self.node.size_bytes)
        recorded = {label.id for label in self.host.labels(wake=True)}
        traps: list[Extent] = []
        for disk_id, shift_bytes in self.sharing_sectors().items():
            if disk_id in recorded and (disk_id == self.node.id or not only_own):
                traps += [trap.shifted(shift_bytes) for trap in self.host.known_traps(disk_id)]
        traps += [] if only_own else self.traps_below()
        return [trap.clipped(whole) for trap in traps if trap.overlaps(whole)]

    def traps_below(self) -> list[Extent]:
        """Return those of the disks under an array or a volume, where they show in it."""
        from scrubd.host import names

        traps: list[Extent] = []
        with suppress(ScrubdError):
            for path, lower in self.host.traps().items() if names.is_stacked(self.node) else ():
                traps += names.shown_above(path, lower, self.node)
        return traps

    def scan(self, **options: Any) -> AbstractContextManager["Scan"]:
        """Open the node for reading."""
        from scrubd.host.scans import open_scan

        return open_scan(self, **options)

    def order(self, command: str, **arguments: object) -> None:
        """Return once it is done and stored, or raise a ScrubdError."""
        reply = self.host.order(command, self.id, **arguments)
        for result in reply.results:
            if not result.done:
                raise ScrubdError(f"{result.device} {result.message}")
        if reply.unsaved:
            raise ScrubdError(f"the daemon cannot store the result: {reply.unsaved}")

    def tell(self, mended: Mended) -> None:
        """There is nothing to store of a disk that has no record."""
        if self.found is None or self.id in self.host.statuses:
            self.order("mended", mended=encode(mended))

    def report(self, findings: Sequence[Finding], *, whole: bool = False) -> None:
        """Store what a scan has found, counted from the node's start. `whole`: it read all."""
        at, whole = (self.window.start, False) if self.window else (0, whole)
        moved = [replace(finding, extent=finding.extent.shifted(at)) for finding in findings]
        for batch in batches(moved, _FINDINGS_PER_REQUEST):
            self.order("found", findings=encode(batch), whole=whole)

    def repaired(self, extents: list[Extent]) -> list[str]:
        """Have what was rewritten, and has just been read, marked as healed. Return warnings."""
        try:
            return self.host.recheck(self.id, extents)
        except DaemonDownError:
            self.tell(Mended(healed=extents))
            return []
