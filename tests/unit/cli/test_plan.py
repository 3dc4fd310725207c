"""`scrubd plan` on made-up hosts."""

import json
import sys

import pytest
from click.testing import CliRunner

from scrubd.cli import main
from scrubd.cli.plan.command import command
from scrubd.config.settings import Policy
from scrubd.core.codec import encode
from scrubd.core.errors import ScrubdError
from scrubd.core.reads import Geometry
from scrubd.core.units import DAY_S
from scrubd.host import plan as plan_survey
from scrubd.linux.io.device import Device
from scrubd.policy.memory import Memory
from scrubd.store.database import Store
from scrubd.store.records import DiskChange, DiskRecord
from tests.rigs.discovery import host_fixture, inventory  # noqa: F401

TB = 10**12


@pytest.fixture
def plan(host, tmp_path, fake_smartctl):
    """Return the JSON for a config, or with `text` the output as a host's user would see it."""

    def run(config="", *, text=False):
        path = tmp_path / "scrubd.yaml"
        path.write_text(f"state_dir: {tmp_path}/state\n{config}")
        options = ["-c", str(path)] + ([] if text else ["--json"])
        result = CliRunner().invoke(command, options, catch_exceptions=False)
        assert result.exit_code == 0
        return result.output if text else json.loads(result.output)

    return run


def words(output, host):
    return " ".join(output.split()).replace(str(host.root), "")


def test_each_disk_has_its_pace_and_the_limit_that_sets_it(host, plan):
    host.sata("sda", size_bytes=4 * TB)
    host.sata("sdb", size_bytes=20 * TB)
    small, large = plan()["disks"]
    assert (small["limit"], small["pass_seconds"]) == ("rate.normal", 30 * DAY_S)
    assert small["bytes_per_second"] == pytest.approx(4 * TB / (30 * DAY_S))
    assert (large["limit"], large["yearly_bytes"]) == ("yearly_budget", 90 * TB)
    assert small["first_pass_seconds"] == large["first_pass_seconds"] == 7 * DAY_S
    output = words(plan(text=True), host)
    assert "2 disks, 139 TB a year" in output
    assert (
        "set by yearly_budget full read every 81 days (the first in 7 days), 90 TB a year" in output
    )


def test_sleepers_and_smart_follow_the_kind_of_disk_and_the_rules(host, plan):
    host.nvme("nvme0n1")
    host.sata("sda")
    host.sata("sdb")
    host.usb("sdc", rotational=False)
    host.virtio("vda", serial="V")
    disks = plan("disks: [{match: /dev/sdb, sleeps: no}, {match: /dev/vda}]")["disks"]
    assert [disk["sleeper"] for disk in disks] == [False, True, False, True, False]
    assert [disk["smart"] for disk in disks] == [True, True, True, True, False]


def test_a_smart_type_that_scrubd_refuses_is_not_promised(host, plan):
    host.sata("sda")
    config = "policy: {smart_type: 'jmb39x,0'}"
    assert plan(config)["disks"][0]["smart"] is False
    output = words(plan(config, text=True), host)
    assert "write to the disk" in output and "not installed" not in output


def test_a_cloud_vm_gets_nothing_read_and_is_told_why_in_few_lines(host, plan):
    host.nvme("nvme0n1", model="Amazon Elastic Block Store")
    for number in range(12):
        host.loop(f"loop{number}", f"/snaps/{number}")
    output = words(plan(text=True), host)
    assert "would read no disk" in output
    assert "/dev/nvme0n1: a cloud or hypervisor volume" in output
    assert "/dev/loop0, /dev/loop1, /dev/loop2 and 9 more: a loop device" in output
    assert len(plan()["skipped"]) == 13


def test_error_recovery_is_asked_only_of_array_members_and_wakes_none(host, plan, fake_smartctl):
    blocks = [host.sata(f"sd{letter}") for letter in "abcde"] + [host.usb("sdf")]
    off, limited, asleep, suspended, alone, usb = (
        fake_smartctl.add(block.path, erc_deciseconds=0) for block in blocks
    )
    limited.set(erc_deciseconds=70)
    asleep.set(power="standby")
    blocks[3].runtime_status("suspended")
    host.md("md0", [block.partition() for block in (*blocks[:4], blocks[5])])
    [warning] = plan()["warnings"]
    assert warning.startswith(blocks[0].path) and "scterc,70,70" in warning
    assert off.calls() and asleep.asleep and not asleep.wakeups()
    assert suspended.calls() == alone.calls() == usb.calls() == []


def test_hd_idle_and_state_on_a_sleeper_draw_warnings(host, plan):
    host.mount(host.sata("sda").partition(), "/")
    assert plan("policy: {sleeps: no}")["warnings"] == []
    host.process("hd-idle")
    idle, state = plan()["warnings"]
    assert "hd-idle" in idle and "state_dir" in state and "/dev/sda" in state


def test_a_textfile_on_a_sleeper_draws_a_warning(host, plan):
    host.mount(host.nvme("nvme0n1"), "/")
    host.mount(host.sata("sda").partition(), "/srv")
    assert plan("metrics: {textfile: /run/scrubd.prom}")["warnings"] == []
    [warning] = plan("metrics: {textfile: /srv/scrubd.prom}")["warnings"]
    assert "metrics.textfile (/srv/scrubd.prom)" in warning and "/dev/sda" in warning


def remember(tmp_path, disk_id, place="", learnt=None):
    memory = Memory.new(Geometry(TB, 512, 512), Policy(), 0)
    memory.sleep.learnt = learnt
    (tmp_path / "state").mkdir(exist_ok=True)
    change = DiskChange(disk_id, encode(DiskRecord(disk_id, memory, place=place)), {})
    Store(str(tmp_path / "state")).save([change], {})


def test_the_plan_has_the_daemons_ids_and_what_it_learnt_of_sleep(host, plan, tmp_path):
    host.sata("sdb", serial="TWIN", port=2)
    [first] = inventory().disks
    remember(tmp_path, first.id, first.place, learnt=False)
    host.sata("sda", serial="TWIN", port=1)

    def summary():
        return [(disk["id"] == first.id, disk["sleeper"]) for disk in plan()["disks"]]

    assert summary() == [(False, True), (True, False)]
    host.mount(host.usb("sdc"), tmp_path)  # reading the state would now wake a disk
    assert summary()[1] == (False, True)


@pytest.mark.parametrize(
    "words", [["scan", "ID"], ["locate", "ID", "0"], ["signatures", "make", "ID", "-o", "a.sig"]]
)
def test_other_commands_take_an_id_for_the_twin_that_the_daemon_means(
    host, tmp_path, capsys, monkeypatch, words
):
    host.sata("sdb", serial="TWIN", port=2)
    [first] = inventory().disks
    remember(tmp_path, first.id, first.place)
    host.sata("sda", serial="TWIN", port=1)
    (tmp_path / "scrubd.yaml").write_text(f"state_dir: {tmp_path}/state")

    def refuse(_, path):
        raise ScrubdError(f"opened {path}")

    monkeypatch.setattr(Device, "__init__", refuse)
    monkeypatch.chdir(tmp_path)
    words = [first.id if word == "ID" else word for word in words]
    monkeypatch.setattr(sys, "argv", ["scrubd", *words, "-c", "scrubd.yaml"])
    with pytest.raises(SystemExit):
        main.main()
    assert f"opened {first.path}" in "".join(capsys.readouterr())


def test_state_on_a_hard_disk_is_read_only_while_that_spins(host, plan, tmp_path, fake_smartctl):
    block = host.sata("sda")
    host.mount(block, tmp_path)
    drive = fake_smartctl.add(block.path)
    remember(tmp_path, inventory().disks[0].id, learnt=False)
    assert plan()["disks"][0]["sleeper"] is False
    drive.set(power="standby")
    assert plan()["disks"][0]["sleeper"] is True
    assert drive.wakeups() == []


def test_a_runtime_suspended_disk_is_a_sleeper_as_it_is_to_the_daemon(host, plan):
    host.sata("sda", rotational=False).runtime_status("suspended")
    assert plan()["disks"][0]["sleeper"] is True


def test_host_speed_is_shared_out_among_the_disks_that_want_more(host, plan):
    for name in ("sda", "sdb", "sdc"):
        host.sata(name, size_bytes=TB)
    rules = "policy: {rate: {normal: 2MB/s}}\ndisks: [{match: /dev/sda, rate: {normal: 1MB/s}}]\n"
    disks = plan(f"{rules}host_speed: 4MB/s")["disks"]
    assert [disk["limit"] for disk in disks] == ["rate.normal", "host_speed", "host_speed"]
    assert [disk["bytes_per_second"] for disk in disks] == [1e6, 1.5e6, 1.5e6]
    assert disks[1]["pass_seconds"] == pytest.approx(TB / 1.5e6)
    assert "30 days (the first in 12 days, set by host_speed)" in plan(
        "host_speed: 3MB/s", text=True
    )


def test_damaged_state_does_not_stop_the_plan(host, plan, tmp_path):
    host.sata("sda")
    remember(tmp_path, "x")
    (tmp_path / "state/state.db").write_bytes(b"rubbish" * 1000)
    assert len(plan()["disks"]) == 1


def test_a_missing_smartctl_and_too_low_a_host_speed_draw_warnings(host, plan, monkeypatch):
    host.sata("sda")
    monkeypatch.setattr(plan_survey, "find_tool", lambda name: None)
    result = plan("host_speed: 1MB/s")
    missing, speed = result["warnings"]
    assert "smartmontools" in missing and "host_speed" in speed
    assert result["disks"][0]["smart"] is False


def test_a_disk_that_would_stand_down_says_why(host, plan):
    host.md("md0", [host.nvme("nvme0n1")]).set("md/sync_action", "recover")
    host.nvme("nvme1n1")
    host.battery(discharging=True)
    held = [disk["held"] for disk in plan()["disks"]]
    assert held == ["md0 is rebuilding", "the host is on battery"]


def test_control_codes_from_a_drive_do_not_reach_the_terminal(host, plan):
    host.usb("sda", model="a\x1b[2Jb")
    output = plan(text=True)
    assert "\x1b" not in output and "a\\x1b[2Jb" in output


def test_a_drive_or_bridge_that_smartctl_may_harm_has_smart_only_with_a_type(host, plan):
    host.sata("sda", model="SAMSUNG HD204UI")
    for name, product in (("sdb", "0583"), ("sdc", "0578")):
        bridge = host.usb(name).bridge
        (bridge / "idVendor").write_text("152d\n")
        (bridge / "idProduct").write_text(f"{product}\n")
    assert [disk["smart_type"] for disk in plan()["disks"]] == [None, None, "auto"]
    output = words(plan(text=True), host)
    assert "can lose data" in output and "resets it" in output
    assert [disk["smart_type"] for disk in plan("policy: {smart_type: sat}")["disks"]] == [
        "sat"
    ] * 3
