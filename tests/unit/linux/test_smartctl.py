import json
import os
import signal

import pytest

from scrubd.linux import tools
from scrubd.linux.smart import smartctl
from scrubd.linux.smart.parse import NO_POWER_STATE, Power, SmartAnswer
from scrubd.linux.smart.smartctl import Smartctl
from scrubd.policy.smart.watch import SmartWatch
from tests.rigs.needs import need_tools
from tests.rigs.sysfs import Host
from tests.rigs.wait import wait_until


@pytest.fixture
def path(tmp_path):
    (tmp_path / "disk").touch()
    return str(tmp_path / "disk")


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Installs a shell script as smartctl, for answers that the stand-in does not give."""

    def install(body):
        (tmp_path / "smartctl").write_text(f"#!/bin/sh\n{body}")
        (tmp_path / "smartctl").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))

    return install


def test_a_poll_is_one_run_and_a_sick_drives_exit_status_costs_no_data(fake_smartctl, path):
    drive = fake_smartctl.add(path, healthy=False, self_test_lba=77, attributes={197: 8})
    answer = Smartctl(path, "sat").poll(ask_power=True)
    assert (answer.power, answer.problem, len(drive.calls())) == (Power.AWAKE, None, 1)
    report = answer.report
    assert (report.healthy, report.pending_sectors, report.error_lbas) == (False, 8, [77])
    assert report.error_recovery_limited is True


def test_a_rise_and_a_failed_self_test_are_news_at_the_next_poll(fake_smartctl, path):
    drive, asker, watch = fake_smartctl.add(path), Smartctl(path, "sat"), SmartWatch()
    assert not watch.observe(asker.poll(ask_power=True).report, 0).new_error
    drive.set(attributes={197: 8}, self_test_lba=4096)
    news = watch.observe(asker.poll(ask_power=True).report, 1800)
    assert (news.new_error, news.lbas, len(news.messages)) == (True, (4096,), 2)


def test_a_sleeping_drive_is_left_asleep(fake_smartctl, path):
    drive, asker = fake_smartctl.add(path, power="standby"), Smartctl(path, "sat")
    assert asker.poll(ask_power=True) == SmartAnswer(Power.ASLEEP)
    assert asker.power() is Power.ASLEEP
    assert drive.wakeups() == []


def test_the_power_check_asks_for_nothing_else(fake_smartctl, path):
    drive = fake_smartctl.add(path)
    assert Smartctl(path, "sat").power() is Power.AWAKE
    assert drive.calls()[0].argv == ["-d", "sat", "--json=o", "-n", "standby,3,5", path]


@pytest.mark.parametrize(
    ("line", "power"),
    [
        ("Device is in IDLE_B mode", Power.AWAKE),
        ("Power mode is:        ACTIVE", Power.AWAKE),
        ("NVMe device successfully opened", Power.AWAKE),
        ("SCSI device successfully opened", Power.UNKNOWN),
        ("Probable ATA device behind a SAT layer", Power.UNKNOWN),
        ("", Power.UNKNOWN),
    ],
)
def test_only_a_clear_answer_is_awake(script, path, line, power):
    script(f"echo '{json.dumps({'smartctl': {'output': [line]}})}'")
    assert Smartctl(path, "scsi").power() is power


def test_a_stopped_scsi_disk_is_not_taken_for_awake(script, path):
    script("""
        case "$*" in
        *" -i "*) echo 'device is NOT READY (e.g. spun down, busy)'; exit 2;;
        *) echo 'Device is in ACTIVE mode';;
        esac""")
    assert Smartctl(path, "scsi").power() is Power.ASLEEP


@pytest.mark.parametrize("check", ["rejected", "unsupported"])
def test_a_bridge_that_cannot_tell_is_neither_awake_nor_asleep(fake_smartctl, path, check):
    fake_smartctl.add(path, power_check=check)
    asker = Smartctl(path, "sat")
    assert asker.poll(ask_power=True) == SmartAnswer(Power.UNKNOWN, None, NO_POWER_STATE)
    assert asker.power() is Power.UNKNOWN
    unchecked = asker.poll(ask_power=False)
    assert (unchecked.power, unchecked.report.healthy) == (Power.UNKNOWN, True)


def test_a_bridge_of_unknown_type_gets_no_power_check_and_no_sct_command(fake_smartctl, path):
    drive, asker = fake_smartctl.add(path), Smartctl(path, "auto")
    assert asker.power() is Power.UNKNOWN
    assert asker.poll(ask_power=False).report.healthy
    [call] = drive.calls()
    assert not {"-d", "-n", "scterc"} & set(call.argv)


def test_a_raid_volume_needs_a_type_which_reaches_a_member(fake_smartctl, path):
    fake_smartctl.add(path, needs_type=True)
    fake_smartctl.add(path, type="cciss,1", serial="SECOND")
    assert "set smart_type" in Smartctl(path, "scsi").poll(ask_power=True).problem
    assert Smartctl(path, "cciss,1").poll(ask_power=True).report.serial == "SECOND"


def test_a_megaraid_member_is_reached_without_opening_the_volume(
    fake_smartctl, tmp_path, monkeypatch
):
    volume = Host(tmp_path / "host").enter(monkeypatch).scsi("sda", "DELL", "PERC H730P")
    [number] = (part[4:] for part in volume.folder.parts if part[:4] == "host" and part[4:])
    drive = fake_smartctl.add(f"/dev/bus/{number}", type="megaraid,3")
    assert Smartctl(volume.path, "megaraid,3").poll(ask_power=True).report.healthy
    assert "scterc" not in drive.calls()[0].argv


def test_a_cciss_member_is_reached_without_opening_the_volume(fake_smartctl, tmp_path, monkeypatch):
    volume = Host(tmp_path / "host").enter(monkeypatch).scsi("sda", "HP", "LOGICAL VOLUME")
    assert "module sg" in Smartctl(volume.path, "cciss,1").poll(ask_power=True).problem
    assert fake_smartctl.calls() == []
    (volume.folder / "device" / "scsi_generic" / "sg7").mkdir(parents=True)
    fake_smartctl.add("/dev/sg7", type="cciss,1")
    assert Smartctl(volume.path, "cciss,1").poll(ask_power=True).report.healthy


@pytest.mark.parametrize("smart_type", ["jmb39x,0", "jms56x,1,force+sat", "sat+jmb39x-q,0"])
def test_a_type_that_works_by_writing_a_sector_is_never_run(fake_smartctl, path, smart_type):
    asker = Smartctl(path, smart_type)
    assert "write to the disk" in asker.poll(ask_power=True).problem
    assert "write to the disk" in asker.start_self_test()
    assert (asker.power(), fake_smartctl.calls()) == (Power.UNKNOWN, [])


@pytest.mark.parametrize("mode", ["garbage", "empty", "huge", "endless", "hang"])
def test_bad_output_is_one_problem_in_steady_words(fake_smartctl, path, monkeypatch, mode):
    if mode in ("endless", "hang"):
        monkeypatch.setattr(smartctl, "TIMEOUT_S", 0.2)
    fake_smartctl.add(path, mode=mode)
    asker = Smartctl(path, "sat")
    answer = asker.poll(ask_power=True)
    assert (answer.power, answer.report) == (Power.UNKNOWN, None)
    assert answer.problem.isprintable()
    assert "smart_every: off" in answer.problem
    assert asker.poll(ask_power=True) == answer


def test_a_stuck_smartctl_gets_no_company(fake_smartctl, path, monkeypatch):
    drive, spared = fake_smartctl.add(path, mode="hang"), []
    with monkeypatch.context() as stuck:
        stuck.setattr(smartctl, "TIMEOUT_S", 0.05)
        stuck.setattr(os, "killpg", lambda pid, _: spared.append(pid))
        problems = {Smartctl(path, "sat").poll(ask_power=True).problem for _ in range(3)}
    assert (len(problems), len(spared)) == (1, 1)
    os.kill(spared[0], signal.SIGKILL)
    drive.set(mode="report")
    wait_until(lambda: Smartctl(path, "sat").poll(ask_power=True).report)


def test_after_an_abort_in_json_the_drive_is_asked_for_text(script, tmp_path, path):
    script("""
        echo "$*" >>"$0.calls"
        case "$*" in
        *--json*) echo 'Smartctl: Exception: json.cpp(313): Assertion failed'; exit 1;;
        *) echo 'Vendor: V'; echo '  Pending defect count:1 Pending Defects';;
        esac""")
    asker = Smartctl(path, "scsi")
    assert [asker.poll(ask_power=True).report.pending_sectors for _ in range(2)] == [1, 1]
    calls = (tmp_path / "smartctl.calls").read_text().splitlines()
    assert ["--json" in call for call in calls] == [True, False, False]
    assert all("-n standby,3,5" in call for call in calls)


@pytest.mark.parametrize(
    ("status", "answer"),
    [(3, SmartAnswer(Power.ASLEEP)), (5, SmartAnswer(Power.UNKNOWN, None, NO_POWER_STATE))],
)
def test_the_status_that_was_asked_for_holds_in_any_wording(script, path, status, answer):
    script(f"echo 'in other words'; exit {status}")
    asker = Smartctl(path, "sat")
    assert (asker.poll(ask_power=True), asker.power()) == (answer, answer.power)
    assert "no report" in asker.poll(ask_power=False).problem


@pytest.mark.parametrize(
    "refusal",
    [
        "*,3,5*) echo '=======> INVALID ARGUMENT TO -n: standby,3,5'",
        "*--json*) echo '=======> UNRECOGNIZED OPTION: json=o'",
    ],
)
@pytest.mark.parametrize(
    ("line", "power", "problem"),
    [
        ("Device is in ACTIVE or IDLE mode", Power.AWAKE, None),
        ("Device is in STANDBY mode, exit(2)", Power.ASLEEP, None),
        ("CHECK POWER MODE not implemented, ignoring -n option", Power.UNKNOWN, NO_POWER_STATE),
        ("SCSI device successfully opened", Power.UNKNOWN, NO_POWER_STATE),
    ],
)
def test_an_older_smartctl_gets_a_report_only_from_a_drive_that_says_it_is_awake(
    script, tmp_path, path, refusal, line, power, problem
):
    script(f"""
        case "$*" in
        {refusal}; exit 1;;
        *" -a "*) echo asked >"$0.data"; echo 'Elements in grown defect list: 7';;
        *"-n standby "*) echo '{line}';;
        esac""")
    answer, awake = Smartctl(path, "sat").poll(ask_power=True), power is Power.AWAKE
    assert (answer.power, answer.problem, bool(answer.report)) == (power, problem, awake)
    assert Smartctl(path, "sat").power() is power
    assert (tmp_path / "smartctl.data").exists() == awake


def test_a_host_without_smartctl_is_told_what_to_install(path, monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    monkeypatch.setattr(tools, "SBIN_FOLDERS", ())
    asker = Smartctl(path, "sat")
    assert "install smartmontools" in asker.poll(ask_power=True).problem
    assert "install smartmontools" in asker.start_self_test()
    assert asker.power() is Power.UNKNOWN


def test_a_self_test_starts_or_says_why_not(fake_smartctl, path):
    drive, asker = fake_smartctl.add(path), Smartctl(path, "sat")
    assert asker.start_self_test() is None
    assert drive.calls()[0].argv == ["-d", "sat", "-t", "short", path]
    drive.set(output="NVMe device successfully opened")
    assert "did not start" in asker.start_self_test()


@pytest.mark.parametrize(
    ("smart_type", "problem"),
    [("sat", "cannot open"), ("nvme", "cannot open"), ("sta", "does not know this smart_type")],
)
def test_the_real_smartctl_takes_the_options(tmp_path, smart_type, problem):
    need_tools("smartctl")
    assert problem in Smartctl(str(tmp_path / "absent"), smart_type).poll(ask_power=True).problem


@pytest.mark.parametrize("smart_type", ["auto", "sat", "sntjmicron", "usbjmicron", "scsi"])
def test_no_log_is_read_through_a_usb_bridge(fake_smartctl, path, smart_type):
    drive = fake_smartctl.add(path)
    assert Smartctl(path, smart_type, usb=True).poll(ask_power=False).report.healthy
    [call] = drive.calls()
    assert call.argv[call.argv.index("--json=o") + 1 :] == ["-i", "-H", "-A", path]


@pytest.mark.parametrize(("smart_type", "tested"), [("sat", True), ("auto", False), ("snt", False)])
def test_through_a_bridge_only_a_drive_known_to_be_ata_gets_self_tests(
    fake_smartctl, path, smart_type, tested
):
    drive, asker = fake_smartctl.add(path), Smartctl(path, smart_type, usb=True)
    asker.poll(ask_power=False, self_tests=True)
    assert (asker.start_self_test("long") is None) == tested
    words = {word for call in drive.calls() for word in call.argv}
    assert words & {"selftest", "long", "scterc"} == ({"selftest", "long"} if tested else set())


@pytest.mark.parametrize("usb", [True, False])
def test_a_bridge_that_has_hung_is_not_asked_again_under_any_name(
    fake_smartctl, path, monkeypatch, usb
):
    fake_smartctl.add(path, mode="hang")
    with monkeypatch.context() as impatient:
        impatient.setattr(smartctl, "TIMEOUT_S", 0.05)
        problem = Smartctl(path, "sat", usb=usb, disk_id=path).poll(ask_power=False).problem
    after_reset = fake_smartctl.add(f"{path}2")
    answer = Smartctl(f"{path}2", "sat", usb=usb, disk_id=path).poll(ask_power=False)
    assert (answer.problem, len(after_reset.calls())) == ((problem, 0) if usb else (None, 1))


def test_a_model_that_polls_harm_is_asked_no_more_once_it_has_given_its_name(fake_smartctl, path):
    drive, asker = fake_smartctl.add(path, model="SAMSUNG HD204UI"), Smartctl(path, "auto")
    assert asker.poll(ask_power=False).report
    assert "lose data" in asker.poll(ask_power=False).problem
    assert len(drive.calls()) == 1


def test_an_nvme_drive_is_asked_for_all_its_namespaces(fake_smartctl, path):
    drive, asker = fake_smartctl.add(path), Smartctl(path, "nvme")
    asker.poll(ask_power=False)
    asker.start_self_test()
    assert [call.argv[:2] for call in drive.calls()] == [["-d", "nvme,0xffffffff"]] * 2


@pytest.mark.parametrize(
    ("sense", "fault"),
    [("4 ascq=2", None), ("4 ascq=11", None), ("4 ascq=3", "04/03"), ("31 ascq=0", "31/00")],
)
def test_a_scsi_drive_that_is_not_ready_sleeps_only_if_it_says_so(script, path, sense, fault):
    script(f"""
        case "$*" in *"-r ioctl"*)
            echo '  status=2: sense_key=2 asc=4 ascq=0'
            echo '  status=2: [desc] sense_key=2 asc={sense}';;
        esac
        echo 'device is NOT READY (e.g. spun down, busy)'; exit 2""")
    answer = Smartctl(path, "scsi").poll(ask_power=True)
    assert answer.power is (Power.AWAKE if fault else Power.ASLEEP)
    assert fault in answer.fault if fault else answer.fault is None
