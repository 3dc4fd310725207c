"""The daemon wakes no sleeping disk unless the policy says so. The disk's own log is the judge."""

import json
import time

import pytest

from scrubd.core.units import GIB, MIB
from scrubd.store.database import Store
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED, await_silence, host_fixture, own_reads, use  # noqa: F401

LINGER_S = 3
SLEEPER = POLLED | {"sleeps": True, "linger": f"{LINGER_S}s"}
ALWAYS_STANDBY = {"output": "Device is in STANDBY mode, exit(3)\n", "exit_status": 3}
QUIET_S = 1.5  # longer than between two polls, or two looks at the counters
LOAD_S = 3  # how late a loaded machine may be


@pytest.fixture
def endless(rig):
    """Make a disk that takes minutes to read."""

    def make():
        disk = rig(4 * GIB, seed=None)
        disk.slow(delay_s=0.02)
        return disk

    return make


def spinups(scrubd, **labels):
    return [
        scrubd.metric("scrubd_disk_spinups_total", cause=cause, **labels)
        for cause in ("other", "scrubd")
    ]


def test_a_sleeping_disk_is_left_alone_through_start_scrapes_status_plan_and_reload(
    rig, host, fake_smartctl, daemon
):
    disk = rig(4 * MIB)
    drive = fake_smartctl.add(host.sata("sda", backing=disk.path).path, attributes={5: 7})
    scrubd = daemon(discover=True, policy={"smart_every": "1s"})
    before = scrubd.wait_for(passes=1)
    scrubd.stop()
    drive.set(power="standby")
    disk.clear_log()
    fake_smartctl.clear_calls()

    scrubd.start().wait_for(state="asleep")
    assert scrubd.metric("scrubd_disk_state", state="asleep") == 1
    assert "asleep" in scrubd.run("status").stdout
    assert json.loads(scrubd.run("plan", "--json").stdout)["disks"][0]["sleeper"]
    scrubd.reload(policy={"smart_every": "1s", "sleeps": True, "self_test": "1d"})
    time.sleep(QUIET_S)
    after = scrubd.disk()
    assert (after["id"], after["state"], after["problems"]) == (before["id"], "asleep", [])
    assert after["smart"]["reallocated_sectors"] == 7 and after["smart"]["read_at"]
    assert (disk.log(), drive.wakeups(), len(drive.calls())) == ([], [], 1)


def test_a_ride_starts_when_the_disk_goes_quiet_and_ends_by_linger_whatever_smartctl_says(
    endless, fake_smartctl, daemon
):
    disk = endless()
    drive = fake_smartctl.add(disk.path, **ALWAYS_STANDBY)
    scrubd = daemon(disk, policy=SLEEPER, host_speed="5MB/s")
    scrubd.wait_for(state="asleep")
    assert (disk.log(), spinups(scrubd)) == ([], [0, 0])
    quiet_s = use(disk)
    scrubd.wait(lambda: own_reads(disk), "the ride")
    silent_s = await_silence(disk, drive)
    reads = own_reads(disk)
    assert reads[0].start_s - quiet_s < 2 + LOAD_S
    assert reads[-1].start_s - reads[0].start_s > 0.7  # past the first answer
    assert silent_s - quiet_s < LINGER_S + LOAD_S
    assert any(call.time_s > quiet_s for call in drive.calls())
    assert (scrubd.disk()["state"], spinups(scrubd)) == ("asleep", [1, 0])


def test_a_disk_is_not_kept_awake_by_scrubds_own_reads_and_polls(endless, fake_smartctl, daemon):
    disk = endless()
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=SLEEPER)
    scrubd.wait(lambda: own_reads(disk), "a ride on the spin-up found at the start")
    drive.set(standby_after_s=2)
    await_silence(disk, drive, for_s=3)
    assert drive.asleep and scrubd.disk()["state"] == "asleep"


def test_asking_wakes_it_so_a_usb_disk_is_asked_only_in_a_ride_and_unknown_is_not_awake(
    rig, host, fake_smartctl, daemon
):
    disks, drives = [rig(4 * MIB) for _ in range(4)], []
    kinds = [(host.usb, "wakes"), (host.usb, "unsupported")]
    kinds += [(host.sata, "unsupported"), (host.sata, "rejected")]
    for letter, disk, (attach, check) in zip("abcd", disks, kinds, strict=True):
        block = attach(f"sd{letter}", backing=disk.path)
        drives.append(fake_smartctl.add(block.path, power="standby", power_check=check))
    scrubd = daemon(discover=True, policy={"smart_every": "1s", "linger": "20s"})
    scrubd.wait(lambda: all(disk["state"] == "asleep" for disk in scrubd.disks()))
    scrubd.run("plan")
    time.sleep(QUIET_S)
    assert [len(drive.calls()) for drive in drives] == [0, 0, 1, 1]
    assert all(drive.asleep for drive in drives) and not any(disk.log() for disk in disks)
    for disk in disks:
        use(disk)
    scrubd.wait(lambda: all(disk["passes"] and disk["smart"] for disk in scrubd.disks()))
    assert not any("-n" in call.argv for drive in drives[:2] for call in drive.calls())
    assert not any(drive.wakeups() for drive in drives)


def test_wake_after_wakes_one_disk_at_a_time_and_reads_all_of_it(rig, fake_smartctl, daemon):
    disks = [rig(8 * MIB), rig(8 * MIB)]
    for disk in disks:
        fake_smartctl.add(disk.path, **ALWAYS_STANDBY)
    began_s = time.monotonic()
    scrubd = daemon(*disks, policy=SLEEPER | {"wake_after": "5s"})
    [woken] = scrubd.wait(lambda: [disk for disk in disks if disk.log()], "a wake")
    status = scrubd.wait_for(woken, passes=1)
    [waiting] = [disk for disk in disks if disk is not woken]
    scrubd.wait(lambda: "disks spin up 30 s apart" in scrubd.disk(waiting)["reason"])
    assert woken.reads()[0].start_s - began_s > 5
    assert (woken.read_ranges(), waiting.log()) == ([(0, 8 * MIB)], [])
    assert spinups(scrubd, disk=status["id"]) == [0, 1]


def test_max_wakes_caps_the_disks_that_scrubd_keeps_up(endless, fake_smartctl, daemon):
    disks = [endless() for _ in range(3)]
    for disk in disks:
        fake_smartctl.add(disk.path)
    policy = SLEEPER | {"linger": "1s"}
    scrubd = daemon(*disks, policy=policy, max_wakes=2)
    scrubd.wait(lambda: all(disk["state"] == "asleep" for disk in scrubd.disks()))
    scrubd.reload(policy=policy | {"wake_after": "1s"})
    since_s = time.monotonic()
    scrubd.wait(lambda: sum(len(own_reads(disk, since_s)) > 30 for disk in disks) >= 2)
    assert sum(bool(own_reads(disk, since_s)) for disk in disks) == 2


def test_now_wakes_a_sleeper_for_one_pass(rig, fake_smartctl, daemon):
    disk = rig(8 * MIB)
    drive = fake_smartctl.add(disk.path, power="standby")
    scrubd = daemon(disk, policy=SLEEPER | {"wake_after": "never"})
    scrubd.wait_for(state="asleep")
    assert "will be woken in its turn" in scrubd.run("now").stdout
    scrubd.wait_for(passes=1, state="asleep")
    await_silence(disk, drive, for_s=1.5)
    assert (len(disk.reads()), spinups(scrubd)) == (8, [0, 1])


def test_a_new_error_keeps_a_sleeper_up_for_its_accelerated_interval(
    endless, fake_smartctl, daemon
):
    disk = endless()
    disk.fail(0, 512)
    fake_smartctl.add(disk.path)
    policy = SLEEPER | ONE_PASS | {"accelerate_for": "5s"}
    scrubd = daemon(disk, policy=policy)
    scrubd.wait(scrubd.errors)
    scrubd.wait_for(state="asleep", phase="after_error")
    assert disk.reads()[-1].start_s - disk.failed_reads()[0].start_s > 3


def test_a_runtime_suspended_disk_gets_no_command_until_it_is_used(
    rig, host, fake_smartctl, daemon
):
    disk = rig(4 * MIB)
    block = host.sata("sda", backing=disk.path, rotational=False)
    block.runtime_status("suspended")
    fake_smartctl.add(block.path)
    scrubd = daemon(discover=True, policy={"smart_every": "1s"})
    scrubd.wait_for(state="asleep")
    time.sleep(QUIET_S)
    assert (disk.log(), fake_smartctl.calls()) == ([], [])
    block.runtime_status("active")
    use(disk)
    scrubd.wait(lambda: scrubd.disk()["passes"] and scrubd.disk()["smart"], "a ride with SMART")


def test_a_disk_that_is_seen_in_standby_is_a_sleeper_even_after_a_kill(rig, fake_smartctl, daemon):
    disk = rig(4 * MIB)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=POLLED | ONE_PASS)
    assert not scrubd.wait_for(passes=1)["sleeps"]
    scrubd.wait(lambda: scrubd.events("pass"))
    scrubd.ask("ack")  # so that no other save is still to come
    drive.set(power="standby")
    scrubd.wait_for(state="asleep")
    scrubd.wait(lambda: Store(str(scrubd.state_dir)).load().disks[0].status["sleeps"], "a save")
    scrubd.kill()
    scrubd.configure(policy={"smart_every": "off"})
    assert scrubd.start().disk()["sleeps"] and drive.wakeups() == []


def test_writes_on_the_state_disk_after_a_save_neither_start_nor_prolong_a_ride(
    endless, host, daemon, tmp_path
):
    holder, other = endless(), endless()
    host.mount(host.sata("sda", backing=holder.path), tmp_path / "state")
    host.sata("sdb", backing=other.path)
    policy = {"smart_every": "off", "linger": "3s", "busy_share": "100%"}  # it never stands back
    scrubd = daemon(discover=True, policy=policy, state_dir=tmp_path / "state")
    scrubd.wait(lambda: all(disk["state"] == "asleep" for disk in scrubd.disks()))

    def save_and_write():
        scrubd.ask("ack")
        use(holder, write=True)
        use(other, write=True)
        time.sleep(0.4)
        return True

    scrubd.wait(lambda: save_and_write() and len(own_reads(other)) > 10, "a ride on the other")
    assert own_reads(holder) == []
    use(holder)
    scrubd.wait(lambda: save_and_write() and own_reads(holder), "a ride")
    scrubd.wait(lambda: save_and_write() and not own_reads(holder, time.monotonic() - 2), "its end")
    assert own_reads(other, time.monotonic() - 2)
