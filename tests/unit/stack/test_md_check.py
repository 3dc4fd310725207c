"""Moments of an md check that a real array passes too quickly for a test to catch."""

import mmap

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent
from scrubd.linux.sysfs import ROOT_VARIABLE
from scrubd.linux.volume import Volume
from scrubd.stack.layers.md import check as md_check
from scrubd.stack.repair import plan_repair
from tests.rigs.discovery import host_fixture  # noqa: F401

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


@pytest.mark.parametrize("stripe_bytes", [4096, 16384])
@pytest.mark.parametrize(("stripes", "is_refused"), [(127, False), (128, True)])
def test_no_check_is_made_beside_a_run_that_could_eject_the_member(
    host, monkeypatch, stripe_bytes, stripes, is_refused
):
    monkeypatch.setattr(mmap, "PAGESIZE", 16384)
    members = [host.sata(f"sd{letter}") for letter in "abc"]
    array = host.md("md0", members, level="raid5")
    layout = {"layout": 2, "chunk_size": 65536, "component_size": 65536, "stripe_cache_size": 256}
    for name, value in (layout | SETTINGS | {"stripe_size": stripe_bytes}).items():
        array.set(f"md/{name}", value)
    run = Extent(1 << 20, (1 << 20) + stripes * stripe_bytes)
    (job,) = plan_repair(members[0].path, [Extent(0, 512)], md_only=True, beside=[run])
    (result,) = job.preview()
    assert result.extent == (0, 512)
    assert result.status == ("refused" if is_refused else "planned")
    assert ("--replace" in str(result.command)) == is_refused
