"""Stopped, killed, or with the clock set wrong, the daemon skips nothing and forgets nothing."""

import itertools
import random
import re
import shutil
import signal
import time
from datetime import datetime

import pytest

from scrubd.store.database import Store
from tests.conftest import SOAK
from tests.rigs.coverage import (
    KIB,
    MIB,
    REGIONS,
    complaints,
    hold_at,
    left_behind,
    spans,
    staggered,
)
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.needs import REPOSITORY
from tests.rigs.request_log import covered

KILLS = 200 if SOAK else 8
SEGMENT_BYTES = 256 * KIB
YEAR_S = 365 * 86400


def test_a_host_switched_off_daily_still_ends_its_pass_and_does_not_repeat_it(rig, daemon):
    disk = rig(24 * MIB)
    order, resumed_at = staggered(disk.size_bytes), [0]
    scrubd = daemon(disk, policy=ONE_PASS | REGIONS, start=False)
    for step, number in [(4, signal.SIGTERM), (9, signal.SIGKILL), (15, signal.SIGTERM)]:
        disk.hang(order[step][0], 512)
        hold_at(scrubd.start(), disk, order[step][0])
        scrubd.process.send_signal(number)
        if number == signal.SIGTERM:
            scrubd.wait(lambda: scrubd.log().endswith("stopped\n"))
        disk.release()
        assert scrubd.process.wait(60) == (0 if number == signal.SIGTERM else -number)
        first = order.index(spans(disk.reads())[0])
        assert first in resumed_at
        assert spans(disk.reads()) == order[first : step + 1]
        resumed_at = [step] if number == signal.SIGTERM else range(first, step + 1)
        disk.clear_log()
    scrubd.start().wait_for(passes=1)
    assert scrubd.stop() == 0
    assert spans(disk.reads()) == order[15:]
    disk.clear_log()
    scrubd.start().wait(lambda: "on schedule" in scrubd.disk()["reason"])
    assert (scrubd.disk()["passes"], disk.log()) == (1, [])
    assert complaints(scrubd) == []


def test_commands_and_the_daemon_carry_on_from_a_state_of_format_1(daemon, tmp_path):
    shutil.copyfile(REPOSITORY / "tests/fixtures/state-1.db", tmp_path / "state.db")
    store, disk_id = Store(str(tmp_path)), "wwn-0x5000000000000a01"
    scrubd = daemon(state_dir=tmp_path, start=False)
    offline = scrubd.run("status", disk_id)
    assert "Traceback" not in offline.stderr and "EXAMPLE HDD" in offline.stdout
    before = store.load().disks
    scrubd.start().wait(lambda: scrubd.events("corrupt"), "the last event that was waiting")
    told = [(each["event"], each["count"]) for each in scrubd.events() if disk_id in each["disks"]]
    assert told[:4] == [("pass", 2), ("unreadable", 4), ("smart", 1), ("unreadable", 1)]
    assert len(scrubd.ask("errors", disk=disk_id)["errors"]) == 6
    assert scrubd.stop() == 0
    for old, new in zip(before, store.load(check=True).disks, strict=True):
        assert (new.findings, new.record.smart) == (old.findings, old.record.smart)
        assert new.record.memory.agenda.passes == old.record.memory.agenda.passes


class Decaying:
    """A disk that grows bad sectors and loses them again, and the judge of what is stored of it."""

    def __init__(self, disk, dice):
        self.disk, self._dice = disk, dice
        self.order = staggered(disk.size_bytes, SEGMENT_BYTES)
        self.bad, self.planted, self.announced = set(), set(), set()
        self.steps_done = 0
        # Never neighbours, so that each is a finding of its own.
        self._unused = dice.sample(range(0, disk.size_bytes, 8 * KIB), 1500)
        disk.slow(delay_s=0.001)

    def decay(self):
        self.bad.add(offset := self._unused.pop())
        self.planted.add(offset)
        self.disk.fail(offset, 512)
        if len(self.bad) > 4:
            self.bad.remove(offset := self._dice.choice(sorted(self.bad)))
            self.disk.heal(offset, 512)

    def hear(self, scrubd):
        pattern = rf"unreadable range found: .* dev={self.disk.path} offset_bytes=(\d+)"
        self.announced |= set(map(int, re.findall(pattern, scrubd.log()))) | self.told(scrubd)

    def told(self, scrubd):
        events = [event for call in scrubd.events("unreadable") for event in call["events"]]
        return {event["offset_bytes"] for event in events if event["device"] == self.disk.path}

    def judge(self, stored):
        statuses = {finding.extent.start: finding.status for finding in stored.findings}
        assert self.announced <= statuses.keys() <= self.planted
        assert all(statuses[offset] == "unreadable" for offset in self.bad & statuses.keys())
        assert all(finding.extent.length == 512 for finding in stored.findings)
        passes = stored.record.memory.agenda.passes
        steps_done = passes.ended * len(self.order) + passes.step
        assert steps_done >= self.steps_done
        reads = iter(self.disk.reads(SEGMENT_BYTES))
        for step in range(self.steps_done, steps_done):
            start, length = self.order[step % len(self.order)]
            unread = set(range(start, start + length, 512)) - statuses.keys()
            while unread:
                read = next(reads, None)
                assert read, f"step {step} was counted, but not read"
                if read.ok:
                    unread -= set(range(read.offset, read.end, 512))
        self.steps_done = steps_done
        self.disk.clear_log()


def run_until_some_moment(scrubd, disks, dice):
    """The moment is within the start, within a save, or anywhere."""
    moment = dice.choice(["start", "save", "save", "any", "any"])
    scrubd.start(wait=moment != "start")
    time.sleep(dice.uniform(0, 0.8))
    for decaying in disks * (moment != "start"):
        decaying.decay()
        time.sleep(dice.uniform(0, 0.2))
        errors = scrubd.ask("errors")["errors"]
        decaying.announced |= {
            error["offset_bytes"] for error in errors if error["device"] == decaying.disk.path
        }
        decaying.decay()
    deadline_s = time.monotonic() + 2
    while moment == "save" and time.monotonic() < deadline_s:
        if (scrubd.state_dir / "state.db-journal").exists():
            return time.sleep(dice.uniform(0, 0.002))
        time.sleep(0.0002)
    return time.sleep(dice.uniform(0, 0.2))


@pytest.mark.timeout(300 + 20 * KILLS)
def test_kill_9_at_any_moment_leaves_no_gap_and_loses_no_announced_finding(rig, daemon):
    dice = random.Random(9)
    plain, accelerated = disks = [Decaying(rig(12 * MIB), dice) for _ in range(2)]
    policy = FLAT_OUT | REGIONS | {"segment": "256KiB", "give_up_after": 1_000_000}
    # Acceleration reads all of so small a disk, which could hide a gap in the pass.
    entry = {"match": plain.disk, "accelerate_for": "off"}
    scrubd = daemon(entry, accelerated.disk, policy=policy)
    assert scrubd.stop() == 0
    within_saves = 0
    for kills in itertools.count():
        stored = {disk.record.device: disk for disk in left_behind(scrubd)}
        for disk in stored.values():  # a sector that heals while it is narrowed is a weak place
            disk.findings = [finding for finding in disk.findings if finding.status != "weak"]
        for decaying in disks:
            decaying.hear(scrubd)
            decaying.judge(stored[decaying.disk.path])
        # On a busy machine, the first kills may all come before anything is found.
        if kills >= KILLS and all(d.steps_done and stored[d.disk.path].findings for d in disks):
            break
        run_until_some_moment(scrubd, disks, dice)
        scrubd.kill()
        within_saves += (scrubd.state_dir / "state.db-journal").exists()
    scrubd.start()
    for decaying in disks:
        found = {finding.extent.start for finding in stored[decaying.disk.path].findings}
        assert found and decaying.steps_done
        scrubd.wait(lambda d=decaying, found=found: found <= d.told(scrubd), "every event")
    bad = sorted((offset, 512) for decaying in disks for offset in decaying.bad)
    scrubd.wait(lambda: sorted(scrubd.errors("unreadable")) == bad, "the findings to be true")
    assert "damaged" not in scrubd.log() and "bug" not in scrubd.log()
    print(
        f"{kills} kills, {within_saves} within a save; {sum(d.steps_done for d in disks)} segments"
        f" checked, {len(scrubd.errors())} findings, {len(scrubd.errors('healed'))} of them healed"
    )


@pytest.fixture
def wall_clock(tmp_path):
    """A way to set a wall clock, and the environment that gives it to one Python process.

    Debian 12's libfaketime will not do: under it Python's time.sleep fails with EINVAL.
    """

    def set_ahead(ahead_s):
        (tmp_path / "next").write_text(str(ahead_s))
        (tmp_path / "next").replace(tmp_path / "ahead")

    set_ahead(0)
    (tmp_path / "sitecustomize.py").write_text(
        "import pathlib, time\n"
        "ahead = pathlib.Path(__file__).with_name('ahead')\n"
        "time.time = lambda real=time.time: real() + int(ahead.read_text())\n"
    )
    return set_ahead, {"PYTHONPATH": f"{tmp_path}:{REPOSITORY}"}


def test_jumps_of_the_wall_clock_neither_skip_nor_flood_anything(rig, daemon, wall_clock):
    set_ahead, env = wall_clock
    resting, paced = rig(4 * MIB), rig(64 * MIB)
    scrubd = daemon(resting, {"match": paced, "first_pass": "64s"}, policy=ONE_PASS, env=env)
    scrubd.wait_for(resting, passes=1)
    for restart, ahead_s in [(False, YEAR_S), (False, -YEAR_S), (True, YEAR_S), (True, -YEAR_S)]:
        assert not restart or scrubd.stop() == 0
        set_ahead(ahead_s)
        if restart:
            scrubd.start()

        def age_s(ahead_s=ahead_s):
            read_at = datetime.fromisoformat(scrubd.disk(resting)["oldest_read_at"])
            return time.time() + ahead_s - read_at.timestamp()

        scrubd.wait(lambda: -5 < age_s() < 300, "the dates to follow the clock")
        count = len(paced.reads())
        scrubd.wait(lambda count=count: len(paced.reads()) > min(count, 63), "the pass to go on")
    assert spans(resting.reads()) == staggered(4 * MIB)
    assert len(paced.reads()) < time.monotonic() - paced.log()[0].start_s + 10
    assert len(covered(paced.log())) == 1
    assert complaints(scrubd) == []
