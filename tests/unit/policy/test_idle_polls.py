"""Questions to a drive wait for idle time, but not for ever."""

import pytest
from pytest import approx

from scrubd.policy.smart.polling import Question
from tests.unit.policy.test_polling import FLASH, HARD_DISK, USB, Bench


def reports_during_use(bench, for_s):
    until_s, asked_s = bench.now_s + for_s, []
    while bench.now_s < until_s:
        bench.use()
        asked_s += bench.run(0.05)[Question.REPORT]
    return asked_s


@pytest.mark.parametrize("drive", [FLASH, HARD_DISK, USB])
def test_a_report_waits_until_others_have_finished(drive):
    bench = Bench(drive, timer_s=600)
    assert not reports_during_use(bench, 5)
    assert not bench.log["read"]
    assert bench.run(1)[Question.REPORT] == [approx(5.1, abs=0.07)]
    assert not bench.wakes


def test_a_disk_that_is_never_idle_is_asked_ten_seconds_late():
    bench = Bench(FLASH, "smart_every: 1m")
    assert reports_during_use(bench, 160) == approx([10, 80, 150], abs=0.2)


def test_a_report_that_was_put_off_does_not_wake_a_disk_that_has_stopped_since():
    bench = Bench(USB, "idle_wait: 1m, linger: 4s", timer_s=5)
    assert not reports_during_use(bench, 1)
    assert not bench.run(600)[Question.REPORT]
    assert not bench.wakes
