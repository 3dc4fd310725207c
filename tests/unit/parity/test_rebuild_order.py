"""The advice follows the kept bytes, in whatever order the search and the rebuild come."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scrubd.config.settings import Config
from scrubd.core.protection import ParityObstacle
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import Comeback, DamageSite, Fingerprint, Layer
from scrubd.core.units import MIB
from scrubd.daemon import locator, rebuilder
from scrubd.daemon.child_jobs import RebuildOutcome
from scrubd.policy.differences import Signed
from scrubd.store.kept_bytes import KeptBytes, KeptSegment
from tests.rigs.disk_state import HeldDisk
from tests.rigs.wait import wait_until

LAYERS = (Layer("ext4", "/dev/sdx1", 0, None),)


class Race:
    """A real locator and rebuilder. Their children end when the test lets them."""

    def __init__(self, state_dir):
        self.disk, config = HeldDisk("parity: on"), Config(state_dir=state_dir)
        self.state, self.kept = self.disk.state, KeptBytes(state_dir, "A")
        self.may_rebuild, self.may_search = threading.Event(), threading.Event()
        self.has_parity, self.rebuilds, self.searches = True, 0, 0
        states, woken = [self.state], threading.Event()
        registry = SimpleNamespace(shown=states, states=states, work_for_locator=woken)
        self.locator = locator.Locator(registry, lambda: config, self.disk.clock, temporary=False)
        self.locator._follow_rebuilds()
        self.rebuilder = self.locator._rebuilder

    def rot(self, segment, block=0):
        whole, start = Extent(segment * MIB, (segment + 1) * MIB), segment * MIB + block * 4096
        self.state.damage.note_corrupt(
            Fingerprint(whole, 1), Extent(start, start + 4096), anew=False
        )

    def keep(self, extent):
        self.kept.keep(KeptSegment(extent.widened(MIB), 1, Signed(1, 1), bytes(MIB)))

    def rebuild(self, job, *_):
        self.rebuilds += 1
        self.may_rebuild.wait()
        for extent in job.damaged if self.has_parity else ():
            self.keep(extent)
        return [RebuildOutcome(0, None)]

    def search(self, job, *_):
        def site(extent):
            comeback = Comeback(1, True, True) if kept.within(extent) else None
            found = DamageSite(extent, "file", LAYERS, "corrupt", "a file", found_unix_s=1)
            return replace(found, unmounted_paths=(f"/{extent.start}",), comeback=comeback)

        kept = RangeSet.of(self.kept.segments() if job.kept else ())
        self.searches += 1
        self.may_search.wait()
        return [[site(finding.extent)] for finding in job.search.findings]

    def round(self):
        self.locator._follow_rebuilds()
        self.locator._look_after(self.state)

    def finish_rebuild(self):
        self.may_rebuild.set()
        self.rebuilder._of(self.state).jobs.wait_until_done()

    def comes_to(self, *comebacks):
        def told():
            self.round()
            return [[bool(s.comeback) for s in f.locations] for f in self.state.findings()]

        self.may_search.set()
        wait_until(lambda: told() == [[one] for one in comebacks], what="the advice")


@pytest.fixture
def race(tmp_path, monkeypatch):
    monkeypatch.setattr("scrubd.daemon.children._TURN_S", 0)
    monkeypatch.setattr("scrubd.stack.reach.disks_read", lambda *_: set())
    monkeypatch.setattr(locator, "_why_unfit", lambda *_: None)
    monkeypatch.setattr(rebuilder.ParityDisk, "follow", lambda *_: None)
    race = Race(str(tmp_path))
    monkeypatch.setattr(rebuilder, "ask_child", race.rebuild)
    monkeypatch.setattr(locator, "ask_child", race.search)
    yield race
    race.may_search.set()
    race.finish_rebuild()


def test_a_search_waits_for_a_rebuild_that_began_before_the_newest_finding(race, monkeypatch):
    """That rebuild ends just as the search asks, and the next has yet to begin."""
    race.rot(1)
    race.round()
    wait_until(lambda: race.rebuilds)
    race.rot(2)
    jobs = race.rebuilder._of(race.state).jobs
    wait = jobs.wait_until_done
    monkeypatch.setattr(jobs, "wait_until_done", lambda *_: race.may_rebuild.set() or wait())
    assert race.rebuilder.holds_up(race.state)
    race.finish_rebuild()
    race.comes_to(True, True)
    assert race.searches == 1


def test_bytes_that_are_kept_during_a_search_bring_another(race):
    race.rot(1)
    race.round()
    race.disk.now_s += 60  # the search waits no longer
    race.round()
    wait_until(lambda: race.searches)
    race.finish_rebuild()
    race.round()
    race.comes_to(True)


def test_one_slow_rebuild_does_not_use_up_the_wait_for_the_next(race):
    race.rot(1)
    race.round()
    race.disk.now_s += 60
    race.comes_to(False)
    race.finish_rebuild()
    race.rebuilder.tick()
    race.may_rebuild.clear()
    race.rot(2)
    assert race.rebuilder.holds_up(race.state)


def by_another_finding(race):
    race.rot(1, block=7)
    return True, True


def by_scrubd_mend(race):
    race.keep(race.state.findings()[0].extent)
    return (True,)


def by_a_store_that_is_mounted_again(race):
    race.state.protection.note_obstacle(None)
    return (True,)


@pytest.mark.parametrize(
    "arrive", [by_another_finding, by_scrubd_mend, by_a_store_that_is_mounted_again]
)
def test_bytes_that_are_kept_after_a_vain_rebuild_change_the_advice(race, arrive):
    race.state.protection.note_obstacle(ParityObstacle("refused", "it is not mounted"))
    race.has_parity = False
    race.may_rebuild.set()
    race.rot(1)
    race.comes_to(False)
    race.has_parity = True
    race.comes_to(*arrive(race))
