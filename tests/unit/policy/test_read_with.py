"""`read_with: verify`, from the policy down to a scripted drive."""

from contextlib import closing

import pytest

from scrubd.core.reads import ReadResult
from scrubd.core.units import DAY_S, GIB, MIB
from scrubd.daemon import handle
from scrubd.linux.disk import Disk
from scrubd.policy.decisions import Drive, Facts
from scrubd.policy.host import Host
from tests.drive.kernel import Kernel
from tests.rigs.simulation import Simulation, hardware, policy_of

SAS, SIZE = Drive("sas", hard_disk=True, scsi=True), 32 * MIB
VERIFY = "read_with: verify, sleeps: no, revisit: off, accelerate_for: off, first_pass: 1ms"


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """Returns a simulation whose reads go through the daemon's own handle, and the kernel."""
    kernel = Kernel(monkeypatch, tmp_path, size_bytes=SIZE, vendor="LABSAS", fail_s=0.1)
    monkeypatch.setattr(handle, "still_attached", lambda disk: True)
    with closing(handle.DeviceHandle(Disk("sas", kernel.path))) as opened:
        opened.open()
        disk = hardware(SIZE, physical_bytes=4096)
        disk.read = lambda extent, now_s: opened.read(extent)[1:]
        yield Simulation(disk, policy_of(VERIFY), SAS), kernel, opened


def moved_bytes(kernel, op):
    return sum(entry["count"] * 512 for entry in kernel.unit.log if entry["op"] == op)


def test_a_pass_finds_the_same_sectors_and_moves_almost_no_data(scripted):
    simulation, kernel, _ = scripted
    kernel.drive.bad.add(3000)
    assert simulation.run_passes().findings() == [(3000 * 4096, 4096)]
    assert moved_bytes(kernel, "VERIFY") >= SIZE and len(kernel.unit.failed) <= 3
    assert moved_bytes(kernel, "READ") < SIZE / 50  # nearly all of it tests the link, just once
    assert simulation.scrubber.why_not_by_verify is None


@pytest.mark.parametrize("round_trip_s", [0, 0.02])
def test_a_drive_that_answers_without_reading_is_caught_and_read_anew(scripted, round_trip_s):
    simulation, kernel, _ = scripted
    kernel.spoil = lambda header: kernel._sleep(round_trip_s)
    simulation.run_until(lambda: simulation.passes.step == 20)
    kernel.drive.traits.fake_verify = True
    kernel.drive.bad.add(0)  # in what has been counted
    kernel.drive.cache.clear()
    assert simulation.run_passes().findings() == [(0, 4096)]
    assert moved_bytes(kernel, "READ") >= SIZE
    simulation.restart()
    assert "sooner than" in simulation.scrubber.why_not_by_verify
    simulation.configure(policy_of())
    simulation.configure(policy_of(VERIFY))
    assert simulation.scrubber.why_not_by_verify is None


def test_a_pass_that_was_faked_does_not_make_the_data_seem_newer():
    simulation = Simulation(disk := hardware(SIZE, sd_tries=6), policy_of(VERIFY), SAS)
    simulation.run_passes(2)
    oldest_s = simulation.passes.oldest_read_s
    simulation.run_for(20 * DAY_S)
    assert simulation.passes.oldest_read_s > oldest_s + 10 * DAY_S
    honest = disk.read
    disk.read = lambda *read: ReadResult(None, *honest(*read))._replace(verify_faked=True)[1:]
    simulation.run_until(lambda: simulation.passes.step == 0)
    assert simulation.passes.oldest_read_s == oldest_s


def test_a_drive_that_refuses_the_command_is_read(scripted):
    simulation, kernel, _ = scripted
    kernel.spoil = lambda header: setattr(header, "status", 0x02)
    assert simulation.run_passes().passes.completed == 1
    assert moved_bytes(kernel, "READ") >= SIZE
    assert "does not take VERIFY" in simulation.scrubber.why_not_by_verify


@pytest.mark.parametrize(
    ("transport", "more", "reason"),
    [
        ("sata", "", "not a SAS drive"),
        ("usb", "", "not a SAS drive"),
        (None, "", "not a SAS drive"),
        ("sas", ", signatures: on", "signatures need the data"),
        ("sas", ", segment: 64KiB", "a segment under 128 KiB"),
    ],
)
def test_it_is_refused_with_the_reason(scripted, transport, more, reason):
    simulation, kernel, _ = scripted
    simulation.scrubber.drive = Disk("d", "", medium="hdd", transport=transport).drive
    simulation.configure(policy_of(VERIFY + more))
    simulation.run_passes()
    assert (moved_bytes(kernel, "VERIFY"), moved_bytes(kernel, "READ")) == (0, SIZE)
    assert reason in simulation.scrubber.why_not_by_verify


def test_whoever_needs_the_data_gets_it(scripted):
    simulation, _, opened = scripted
    for needs_data in (True, False):
        read = simulation.scrubber.next(Facts(1.0, needs_data=needs_data))
        assert (opened.read(read.extent).data is not None) == needs_data
        simulation.scrubber.abandon(1.0)


def test_host_speed_does_not_limit_it():
    (host := Host()).configure(MIB, 1)
    simulation = Simulation(hardware(GIB, sd_tries=6), policy_of(VERIFY), SAS, host)
    assert simulation.run_passes().now_s < 10
