"""Turns the verdicts on a disk's signatures into findings."""

import threading
import time
from collections.abc import Callable

from scrubd.core.findings import Damage
from scrubd.core.ranges import Extent
from scrubd.daemon.disk.state import DiskState
from scrubd.linux.disk import Disk
from scrubd.policy.decisions import Changes
from scrubd.policy.schedule.order import Layout
from scrubd.signatures.signer import Comparison, Signer, stop_watching


class Verifier:
    """Does nothing while `signatures` is off. Its methods take the ward's lock themselves."""

    def __init__(self, ward: DiskState, disk: Disk, state_dir: str) -> None:
        self.signer: Signer | None = None
        self._ward, self._disk, self._state_dir = ward, disk, state_dir
        self._on: bool | None = None
        # A retired worker must not open the table while its successor has it.
        self._switching = threading.Lock()
        self._closed = False
        self._accepted: set[Extent] = set()
        self._accepted_version = -1

    @property
    def _layout(self) -> Layout:
        return self._ward.record.memory.agenda.passes.layout

    def prepare(self, *, after_rest: bool) -> None:
        """Follow the config and the acknowledgements. Call it between reads."""
        if (on := self._ward.scrubber.policy.signatures) != self._on:
            self._on = on
            self._switch(on=on)
        if signer := self.signer:
            if self._accepted_version != self._ward.findings.version:
                self._accept(signer)
            if after_rest:
                signer.before_read()

    def _switch(self, *, on: bool) -> None:
        with self._switching:
            if self._closed:
                return
            if on:
                self.signer = Signer(self._state_dir, self._disk)
                self._report(self.signer)
            else:
                self._drop_signer(watching_ends=True)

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
    ) -> Changes | None:
        if not (signer := self.signer):
            return None
        verdict = signer.check(extent, data, self._layout, reread)
        if verdict not in (Comparison.CORRUPT, Comparison.HEALED):
            return None
        with self._ward.lock:
            findings, news = self._ward.findings, Changes()
            if verdict is Comparison.HEALED:
                news.healed = findings.heal(extent, "corrupt")
            else:
                if any(extent.overlaps(other) for other in self._accepted):
                    findings.heal(extent, "corrupt")  # it has changed once more, which is news
                damage = Damage(extent, exact=True)
                news.found = findings.add(damage, "corrupt", "signature", time.time())
            self._ward.take_news(news)
        return news

    def follow(self, news: Changes) -> None:
        if not (signer := self.signer):
            return
        with self._ward.lock:
            # Once a pass all of them, since some may be older than the table.
            findings = list(self._ward.findings) if news.ended else news.found
        for finding in findings:
            if finding.status == "unreadable":
                signer.mark_unreadable(finding.extent, self._layout)
        if news.ended:
            signer.end_pass()
        self._report(signer)

    def flush(self) -> None:
        if signer := self.signer:
            signer.flush()
            self._report(signer)

    def close(self, *, watching_ends: bool) -> None:
        with self._switching:
            self._closed = True
            self._drop_signer(watching_ends=watching_ends)

    def _drop_signer(self, *, watching_ends: bool) -> None:
        signer, self.signer = self.signer, None
        if signer:
            signer.close()
        if watching_ends:
            stop_watching(self._state_dir, self._disk.id)
            self._report(None)

    def _report(self, signer: Signer | None) -> None:
        with self._ward.lock:
            self._ward.verified_share = signer.verified_share if signer else None
            self._ward.note_problem("signatures", signer.problem if signer else None)
