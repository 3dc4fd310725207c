"""What signatures, searches and mends tell about a disk's findings, as opposed to its reads."""

import threading
from collections.abc import Callable, Iterable

from scrubd.advice.sites import as_of_now, site_json
from scrubd.core.findings import Finding, Findings
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, Fingerprint, gist_of
from scrubd.disk.clock import Clock
from scrubd.disk.findings import apply_mended
from scrubd.disk.journal import Journal
from scrubd.disk.save_queue import Urgency
from scrubd.policy.decisions import Changes
from scrubd.status import Mended


class DamageTracker:
    """A part of `DiskState`. It calls `take` with what has changed, to have that announced."""

    def __init__(
        self,
        lock: threading.RLock,
        disk_id: str,
        findings: Findings,
        journal: Journal,
        clock: Clock,
        *,
        take: Callable[[Changes], None],
        is_attached: Callable[[], bool],
    ) -> None:
        self._lock, self._id, self._findings = lock, disk_id, findings
        self._journal, self._clock = journal, clock
        self._take, self._is_attached = take, is_attached

    def note_corrupt(self, segment: Fingerprint, part: Extent, *, anew: bool) -> None:
        """`anew` says that it has changed once more since it was acknowledged."""
        with self._lock:
            if anew:
                self._findings.heal(part, "corrupt")
            found = self._findings.add_corrupt(segment, part, self._clock.wall_s())
            self._take(Changes(found=found))

    def note_restored(self, segment: Extent) -> None:
        with self._lock:
            self._take(Changes(healed=self._findings.heal(segment, "corrupt")))

    def note_mended(self, mended: Mended) -> None:
        with self._lock:
            self._take(Changes(healed=apply_mended(self._findings, mended, self._clock.wall_s())))

    def note_locations(self, finding: Finding, sites: list[DamageSite]) -> None:
        """A later search is told of only if it names other files or places, or a way back."""
        with self._lock:
            if self._findings.set_locations(finding, tuple(sites)):
                self._journal.save(Urgency.FINDING)
                differs = gist_of(sites) != gist_of(finding.locations)
                differs |= _comes_back(sites) and not _comes_back(finding.locations)
                if not finding.locations or (differs and finding.needs_attention):
                    self._note_located(finding.extent, sites)

    def _note_located(self, extent: Extent, sites: list[DamageSite]) -> None:
        now = (as_of_now(site, self._id, attached=self._is_attached()) for site in sites)
        self._journal.note_located(extent, [site_json(site, self._id) for site in now])

    def note_reread(self, finding: Finding, losses: list[DamageSite]) -> None:
        """A place in a file reads again. It is healed, but for the locations in `losses`."""
        with self._lock:
            if finding not in self._findings.at(finding.extent, "corrupt"):
                return
            found = []
            for loss in losses:
                self._findings.note_lost(loss.extent, (loss,), self._clock.wall_s())
                found.append(self._findings.at(loss.extent, "corrupt")[0])
            healed = self._findings.end_rereads(finding.extent)
            self._take(Changes(found=found, healed=[one for one in healed if not one.relapse]))
            for lost, loss in zip(found, losses, strict=True):
                self._note_located(lost.extent, [loss])
            self._journal.save(Urgency.FINDING)

    def note_replaced(self, finding: Finding, gone: list[Extent]) -> None:
        """The damaged data of these parts of a corrupt finding is no longer there.

        The rest of it is located again.
        """
        with self._lock:
            if finding not in self._findings.at(finding.extent, "corrupt"):
                return
            healed = [part for extent in gone for part in self._findings.heal(extent, "corrupt")]
            for rest in self._findings.at(finding.extent, "corrupt"):
                self._findings.set_locations(rest, ())  # which would still name the restored files
            self._take(Changes(healed=healed))


def _comes_back(sites: Iterable[DamageSite]) -> bool:
    return any(site.comeback and site.comeback.is_present for site in sites)
