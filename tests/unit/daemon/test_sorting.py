"""When the locator has differences sorted, and how long a verification waits for that."""

import threading
from types import SimpleNamespace

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.daemon import locator
from scrubd.disk.sorting import SortJob
from scrubd.policy.differences import Difference, Differences
from scrubd.store.records import VerifyRequest
from tests.rigs.disk_state import HeldDisk


@pytest.fixture
def sleeper(monkeypatch, tmp_path):
    """A disk that sleeps and has a difference. `search` gives the locator a turn."""
    held = HeldDisk("sleeps: yes, smart_every: off")
    held.delivered, held.child = [], list
    monkeypatch.setattr(locator, "ask_child", lambda *_, **__: held.child())
    monkeypatch.setattr("scrubd.stack.reach.disks_read", lambda *_: set())
    registry = SimpleNamespace(shown=[held.state], work_for_locator=threading.Event())
    config = SimpleNamespace(state_dir=str(tmp_path))
    searcher = locator.Locator(registry, lambda: config, held.clock, temporary=False)
    held.search = lambda: searcher._look_after(held.state)
    found = Differences(MIB, [Difference(Extent(0, MIB), None)])
    held.state.comparison.note_sorting(
        SortJob(found, held.delivered.append), None, confirming=False
    )
    return held


def read_for_verify(held):
    held.state.begin_verification(VerifyRequest("token", "/dev/sdx"))
    held.run_passes()
    held.now_s += 3600
    held.state.follow_verification()
    assert held.state.verifying


def test_no_search_wakes_a_disk_or_reads_a_paused_one(sleeper):
    sleeper.step()
    sleeper.search()
    sleeper.record.memory.sleep.note_spinning(sleeper.now_s)
    sleeper.state.pause(None)
    sleeper.search()
    assert sleeper.delivered == []
    sleeper.state.resume(even_if_failing=False)
    sleeper.search()
    sleeper.search()
    assert sleeper.delivered == [[]]


def test_a_verification_waits_for_the_verdicts_even_if_that_takes_a_spin_up(sleeper):
    read_for_verify(sleeper)
    sleeper.search()
    assert sleeper.delivered == [[]]
    sleeper.state.comparison.note_sorting(None, None, confirming=False)
    sleeper.state.follow_verification()
    assert not sleeper.state.verifying


def test_a_verification_ends_with_the_cause_if_the_search_fails(sleeper):
    def fail():
        raise ScrubdError("out of memory")

    sleeper.child = fail
    read_for_verify(sleeper)
    sleeper.search()
    sleeper.state.follow_verification()
    ended, _ = sleeper.state.verification()
    assert ended.ended_at and ended.differences.problem == "out of memory"
