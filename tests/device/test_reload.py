"""SIGHUP: what a new config changes, what it leaves alone, and what a bad one does."""

import signal
import socket
import time

from tests.rigs.coverage import (
    KIB,
    MIB,
    REGIONS,
    complaints,
    hold_at,
    long_reads,
    spans,
    staggered,
    wait_for_errors,
)
from tests.rigs.daemon import FLAT_OUT, ONE_PASS, free_port

QUICK = ONE_PASS | REGIONS
MISTAKES = {
    "policy:\n  segmnet: 1MiB\n": [":2", "segment"],
    "discover: false\nsegment: 1MiB\n": [":2", "policy"],
    "policy:\n  segment: 1MiB\n  segment: 2MiB\n": [":3", "segment"],
    "policy:\n  segment: 1 mob\n": [":2", "mob"],
    "policy: [\n": ["scrubd.yaml:"],
}


def test_config_mistakes_at_a_reload_keep_the_old_config_and_say_why(rig, daemon):
    disk = rig(8 * MIB)
    scrubd = daemon(disk, policy=QUICK)
    scrubd.wait_for(passes=1)
    for text, words in MISTAKES.items():
        scrubd.config_path.write_text(text if "discover" in text else f"{text}discover: false\n")
        scrubd.reload()
        (warning,) = scrubd.ask("status")["warnings"]
        assert [word for word in words if word not in warning] == []
        assert complaints(scrubd)[-1].endswith(warning)
    scrubd.config_path.unlink()
    scrubd.reload()
    assert len(complaints(scrubd)) == len(MISTAKES) + 1
    assert scrubd.metric("scrubd_fault", part="reload") == 1
    scrubd.ask("now")
    scrubd.wait_for(passes=2)
    assert sorted(spans(disk.reads())) == sorted(2 * staggered(disk.size_bytes))
    scrubd.reload(disks=[disk, "/nowhere"])
    (warning,) = scrubd.ask("status")["warnings"]
    assert "matches nothing" in warning and scrubd.metric("scrubd_fault", part="reload") == 0


def test_a_new_order_or_segment_applies_from_the_next_pass(rig, daemon):
    disk = rig(12 * MIB)
    disk.hang(5 * MIB, 512)
    scrubd = daemon(disk, policy=QUICK)
    hold_at(scrubd, disk, 5 * MIB)
    scrubd.reload(policy=QUICK | {"order": "sequential", "segment": "256KiB"})
    disk.release()
    scrubd.wait_for(passes=1)
    assert spans(disk.reads()) == staggered(12 * MIB)
    disk.clear_log()
    scrubd.ask("now")
    scrubd.wait_for(passes=2)
    assert spans(disk.reads(256 * KIB)) == sorted(staggered(12 * MIB, 256 * KIB))


def test_a_new_rate_ends_a_long_rest_at_once(rig, daemon):
    disk = rig(8 * MIB)
    scrubd = daemon(disk, policy=REGIONS)
    scrubd.wait_for(read_bytes=MIB, state="resting")
    scrubd.reload(policy=QUICK)
    scrubd.wait_for(passes=1, timeout_s=40)
    assert spans(disk.reads()) == staggered(8 * MIB)


def test_a_disk_that_is_dropped_and_named_again_keeps_its_place_and_findings(rig, daemon):
    disk, added = rig(12 * MIB), rig(4 * MIB)
    disk.fail(0, 512)
    disk.hang(5 * MIB, 512)
    scrubd = daemon(disk, policy=QUICK | {"accelerate_for": "off"})
    hold_at(scrubd, disk, 5 * MIB)
    scrubd.reload(disks=[added])
    disk.clear_log()
    disk.release()
    assert scrubd.wait_for(passes=1)["device"] == added.path
    assert long_reads(disk) == []
    scrubd.reload(disks=[disk])
    scrubd.wait_for(passes=1)
    assert spans(long_reads(disk)) == staggered(12 * MIB)[4:]
    wait_for_errors(scrubd, [(0, 512)])


def test_a_reload_leaves_a_disk_in_each_state_as_it_is(rig, daemon, fake_smartctl):
    names = ("reading", "resting", "yielding", "asleep", "paused", "held", "failing", "missing")
    disks = {name: rig(8 * MIB) for name in (*names, "unusable", "hot")}
    disks["reading"].hang(4 * MIB, 512)
    disks["failing"].fail(0, MIB)
    disks["unusable"].fail()
    fake_smartctl.add(disks["hot"].path, temperature=70)
    other_day = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")[time.localtime().tm_wday - 3]
    own = {
        "yielding": {"idle_wait": "1h", "busy_share": "0%"},
        "asleep": {"sleeps": True},
        "held": {"hours": other_day},
        "hot": {"smart_type": "sat", "sleeps": False, "max_temperature": 50},
        "failing": {"give_up_after": 5},
    }
    scrubd = daemon(*({"match": d} | own.get(name, {}) for name, d in disks.items()), policy=QUICK)
    paused_id = scrubd.wait_for(disks["paused"], passes=1)["id"]
    scrubd.ask("pause", disk=paused_id)
    scrubd.wait_for(disks["missing"], passes=1)
    disks["missing"].detach()
    scrubd.wait_for(disks["resting"], passes=1)
    hold_at(scrubd, disks["reading"], 4 * MIB)

    def picture():
        """An unusable disk is tried again on a timer of its own."""
        statuses = [scrubd.wait_for(disk, state=name) for name, disk in disks.items()]
        logs = [long_reads(disk) for name, disk in disks.items() if name != "unusable"]
        return [(s["id"], s["passes"], s["pass_progress"]) for s in statuses], logs, scrubd.errors()

    scrubd.wait(lambda: scrubd.events("failing"))  # which follows the save of its findings
    before = picture()
    for max_wakes in (1, 2, 3):
        scrubd.reload(max_wakes=max_wakes)
        assert picture() == before
    disks["reading"].release()
    scrubd.wait_for(disks["reading"], passes=1)
    # The read that hung was slow, so it gets a second look before the pass's last segment.
    reads = spans(disks["reading"].reads())
    assert [*reads[:7], reads[-1]] == staggered(8 * MIB)
    assert "bug" not in scrubd.log()


def test_a_storm_of_reloads_neither_skips_nor_repeats_a_read(rig, daemon):
    disk = rig(16 * MIB)
    disk.slow(delay_s=0.005)
    scrubd = daemon(disk, policy=FLAT_OUT | REGIONS)

    def reload_again():
        scrubd.process.send_signal(signal.SIGHUP)
        return scrubd.disk()["passes"] >= 4

    scrubd.wait(reload_again)
    assert scrubd.stop() == 0
    assert spans(disk.reads())[:64] == 4 * staggered(16 * MIB)
    assert complaints(scrubd) == []


def test_metrics_move_to_a_free_port_and_stay_where_they_are_if_it_is_taken(rig, daemon):
    scrubd = daemon(rig(4 * MIB), policy=QUICK)
    scrubd.wait_for(passes=1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        scrubd.reload(metrics={"listen": f"127.0.0.1:{taken.getsockname()[1]}"})
    assert "already in use" in complaints(scrubd)[-1]
    assert scrubd.metric("scrubd_disk_passes_total") == 1
    scrubd.port = free_port()
    scrubd.reload(
        metrics={"listen": f"127.0.0.1:{scrubd.port}"}, state_dir=str(scrubd.folder / "new")
    )
    assert scrubd.metric("scrubd_disk_passes_total") == 1
    assert "needs a restart" in complaints(scrubd)[-1]
    assert scrubd.stop() == 0 and not (scrubd.folder / "new").exists()
