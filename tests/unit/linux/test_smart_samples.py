"""Real drives' reports, against the values listed beside them."""

import json
import re

import pytest

from scrubd.linux.smart.parse import JSON_ABORT, NO_POWER_STATE, NO_READINGS, Power, parse_report
from scrubd.policy.smart.report import SmartReport
from tests.rigs.needs import shared_data

COLUMNS = (
    "protocol",
    "power_on_hours",
    "temperature_celsius",
    "reallocated_sectors",
    "pending_sectors",
    "uncorrectable_errors",
)


@pytest.fixture
def samples():
    return shared_data("smart-samples")


def listed_values(samples):
    listed, folder = {}, None
    for line in (samples / "README.md").read_text().splitlines():
        if line.startswith("### "):
            folder = samples / line[4:]
        elif folder and re.match(r"\| \S+\.(txt|json) \|", line):
            name, *cells = (cell.strip() for cell in line.split("|")[1:-1])
            listed[folder / name] = [int(c) if c.isdigit() else c or None for c in cells]
    return listed


def report_of(samples, pattern):
    return parse_report(next(samples.glob(f"*/{pattern}")).read_bytes()).report


def test_every_real_report_gives_its_listed_values(samples):
    listed = listed_values(samples)
    files = {path for path in samples.glob("*/*.*") if path.parent.name != "simulated"}
    assert files == listed.keys()
    for path, values in listed.items():
        shown = (parse_report(path.read_bytes()).report or SmartReport()).to_json()
        assert [shown[column] for column in COLUMNS] == values, path.name


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: f"root@nas:~# smartctl -a /dev/sda\n{text}\nroot@nas:~# ".encode(),
        lambda text: re.sub(r"(?m)^", "    ", re.sub(" +", " ", text)).encode(),
    ],
    ids=["powershell", "utf-16 without mark", "notepad", "with prompts", "pasted"],
)
def test_how_a_report_was_saved_makes_no_difference(samples, save):
    for path in [*samples.glob("py-SMART/*.*"), *samples.glob("scrutiny/*.json")]:
        data = path.read_bytes()
        assert parse_report(save(data.decode(errors="replace"))) == parse_report(data), path.name


def test_the_text_and_the_json_of_one_run_agree(samples):
    document = json.loads((samples / "simulated/ata-awake-pending.json").read_bytes())
    from_text = parse_report("\n".join(document["smartctl"].pop("output")).encode()).report
    assert from_text == parse_report(json.dumps(document).encode()).report
    assert list(from_text.to_json().values())[:10] == [
        "ATA", "SIMULATED HDD", "SIM00001", True, 12345, 33, 16, 8, 8, [123456784],
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("name", "power", "problem"),
    [
        ("ata-standby.json", Power.ASLEEP, None),
        ("scsi-standby.json", Power.ASLEEP, None),
        ("scsi-stopped.json", Power.ASLEEP, None),
        ("ata-power-check-rejected.json", Power.UNKNOWN, NO_POWER_STATE),
        ("ata-power-check-unsupported.json", Power.UNKNOWN, NO_POWER_STATE),
        ("scsi-pending-defect-abort.txt", Power.UNKNOWN, JSON_ABORT),
    ],
)
def test_an_answer_without_data_is_no_empty_report(samples, name, power, problem):
    answer = parse_report((samples / "simulated" / name).read_bytes())
    assert (answer.power, answer.report, answer.problem) == (power, None, problem)


def test_a_failing_drive_gives_the_addresses_of_its_self_tests_newest_first(samples):
    report = report_of(samples, "smart-fail2.json")
    assert report.healthy is False
    assert report.error_lbas == [104870168, 104874784, 104874792]


def test_logged_errors_count_only_if_they_blame_the_medium(samples):
    assert report_of(samples, "*MG05ACA800E*").logged_errors[0] == (2, 7454176)
    assert report_of(samples, "smart-fail2.json").logged_errors == ()
    assert report_of(samples, "nvme_11_issue_75.txt").logged_errors == ()


def test_only_the_attribute_that_is_not_in_use_is_misnamed(samples):
    reports = (parse_report(path.read_bytes()).report for path in listed_values(samples))
    misnamed = {report.model: report.misnamed for report in reports if report and report.misnamed}
    assert misnamed == {"KINGSTON SKC400S371T": ("pending_sectors",)}


@pytest.mark.parametrize("name", ["py-SMART/megaraid_vd_0.txt", "scrutiny/smart-raid.json"])
def test_a_raid_volume_gives_its_name_and_the_advice_to_set_a_type(samples, name):
    answer = parse_report((samples / name).read_bytes())
    assert answer.report.model.startswith("Intel R")
    assert answer.problem == NO_READINGS
