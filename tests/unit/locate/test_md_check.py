"""Moments of an md check that a real array passes too quickly for a test to catch."""

import pytest

from scrubd.core.ranges import Extent
from scrubd.errors import ScrubdError
from scrubd.linux.layers.volume import Volume
from scrubd.linux.sysfs import ROOT_VARIABLE
from scrubd.locate import md_check

SETTINGS = {"sync_action": "idle", "sync_min": "8", "sync_max": "max"}


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Check sectors 128 to 256 of a made-up array, which changes at each wait as it is told."""
    folder = tmp_path / "sys/class/block/md0/md"
    folder.mkdir(parents=True)
    monkeypatch.setenv(ROOT_VARIABLE, str(tmp_path))

    def put(values):
        for name, value in values.items():
            (folder / name).write_text(value)

    def run(*changes):
        put(SETTINGS | {"array_state": "clean", "sync_completed": "none"})
        coming = iter(changes)
        monkeypatch.setattr(md_check.time, "sleep", lambda _: put(next(coming, {})))
        try:
            md_check.check(Volume.named("md0"), [Extent(128 * 512, 256 * 512)])
        finally:
            assert [(folder / f"sync_{end}").read_text().strip() for end in ("min", "max")] == [
                "8",
                "max",
            ]

    return run


def test_a_check_that_is_delayed_for_a_moment_goes_on(check):
    check({"sync_completed": "delayed"}, {"sync_completed": "256 / 4096"})


def test_a_check_that_stays_delayed_is_given_up(check, monkeypatch):
    monkeypatch.setattr(md_check, "_SETTLE_S_MAX", 0)
    with pytest.raises(ScrubdError, match="another array"):
        check({"sync_completed": "delayed"})


def test_a_check_that_reaches_the_end_of_the_array_is_done(check):
    check({"sync_action": "idle", "sync_min": "0", "sync_max": "max"})


@pytest.mark.parametrize("action", ["idle", "frozen", "recover"])
def test_a_check_that_something_else_ends_does_not_count_as_done(check, action):
    with pytest.raises(ScrubdError, match="interrupted"):
        check({"sync_action": action})


def test_a_device_in_place_of_the_note_of_what_to_put_back_is_refused(check, tmp_path):
    (tmp_path / "run/scrubd").mkdir(parents=True)
    (tmp_path / "run/scrubd/md-check-md0").symlink_to("/dev/null")
    with pytest.raises(ScrubdError, match="md-check-md0: it is a device"):
        check()
