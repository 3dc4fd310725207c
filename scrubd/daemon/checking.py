"""Turns the verdicts on a disk's signatures into findings."""

import time
from collections.abc import Callable

from scrubd.daemon.signing import Signer, Verdict, stop_watching
from scrubd.daemon.ward import Ward
from scrubd.linux.disk import Disk
from scrubd.policy.decisions import News
from scrubd.policy.narrowing import Damage
from scrubd.policy.ranges import Extent


class Checking:
    """Does nothing while `signatures` is off. Its methods take the ward's lock themselves."""

    def __init__(self, ward: Ward, disk: Disk, state_dir: str) -> None:
        self.signer: Signer | None = None
        self._ward, self._disk, self._state_dir = ward, disk, state_dir
        self._on: bool | None = None
        self._accepted: set[Extent] = set()
        self._accepted_version = -1

    def prepare(self, *, after_rest: bool) -> None:
        """Follow the config and the acknowledgements. Call it between reads."""
        if (on := self._ward.scrubber.policy.signatures) != self._on:
            self._on = on
            if on:
                self.signer = Signer(self._state_dir, self._disk)
                self._report(self.signer)
            else:
                self.close(watching_ends=True)
        if signer := self.signer:
            if self._accepted_version != self._ward.findings.version:
                self._accept(signer)
            if after_rest:
                signer.before_read()

    def _accept(self, signer: Signer) -> None:
        with self._ward.lock:
            findings = self._ward.findings
            self._accepted_version = findings.version
            acknowledged = {f.extent for f in findings if f.status == "corrupt" and f.acknowledged}
        for extent in acknowledged - self._accepted:
            signer.accept(extent)
        self._accepted = acknowledged

    def check(
        self, extent: Extent, data: memoryview, reread: Callable[[], memoryview | None]
    ) -> News | None:
        ward = self._ward
        layout = ward.record.memory.agenda.passes.layout
        if not self.signer or extent != layout.segment_at(extent.start):
            return None
        verdict = self.signer.check(extent, data, layout, reread)
        if verdict is not Verdict.CORRUPT and not ward.findings.corrupt:
            return None
        with ward.lock:
            # An acknowledged segment is signed anew, so a match there says nothing of the old data.
            accepted = any(extent.overlaps(other) for other in self._accepted)
            if verdict is Verdict.MATCHES and not accepted:
                return News(healed=ward.findings.heal(extent, "corrupt"))
            if verdict is not Verdict.CORRUPT:
                return None
            if accepted:
                ward.findings.heal(extent, "corrupt")  # it has changed again, which is news
            damage = Damage(extent, exact=True)
            return News(found=ward.findings.add(damage, "corrupt", "signature", time.time()))

    def follow(self, news: News) -> None:
        if not (signer := self.signer):
            return
        for finding in news.found:
            if finding.status == "unreadable":
                signer.mark_unreadable(
                    finding.extent, self._ward.record.memory.agenda.passes.layout
                )
        if news.ended:
            signer.end_pass()
        self._report(signer)

    def flush(self) -> None:
        if signer := self.signer:
            signer.flush()
            self._report(signer)

    def close(self, *, watching_ends: bool) -> None:
        signer, self.signer = self.signer, None
        if signer:
            signer.close()
        if watching_ends:
            stop_watching(self._state_dir, self._disk)
            self._report(None)

    def _report(self, signer: Signer | None) -> None:
        with self._ward.lock:
            self._ward.verified_share = signer.verified_share if signer else None
            self._ward.note_problem("signatures", signer.problem if signer else None)
