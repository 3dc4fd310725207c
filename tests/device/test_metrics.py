"""What a real daemon hands out as metrics. SCRUBD_UPDATE=1 rewrites the golden scrape."""

import os
import re
import subprocess

import pytest

from scrubd.store.parity_links import remember_parity
from tests.rigs.daemon import ONE_PASS
from tests.rigs.needs import REPOSITORY, need_tools
from tests.rigs.sysfs import Host

MIB = 1 << 20
GOLDEN = REPOSITORY / "tests/fixtures/metrics.prom"
# Times, and whatever follows the speed of the machine or the order of the reads.
VARYING = (
    r"\w+(timestamp_seconds|duration_seconds_\w+|read_bytes_total|pass_read_seconds|\w+ed_ratio)"
)
AWAKE = ONE_PASS | {"sleeps": "no"}


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "image"
    path.write_bytes(b"x" * 4 * MIB)
    return path


def samples(scrape):
    """Arrays are left out, since other tests make and remove some meanwhile."""
    left_out = ("#", "scrubd_array_")
    lines = (line.rpartition(" ") for line in scrape.splitlines() if not line.startswith(left_out))
    return {series: float(value) for series, _, value in lines}


def test_a_scrape_is_the_golden_one_and_passes_promtool(rig, daemon, fake_smartctl, tmp_path):
    need_tools("promtool")
    host, disk = Host(tmp_path / "host"), rig(8 * MIB)
    disk.fail(5 * MIB, 1024)
    drive = host.sata("sda", serial="ZL2K8Q1C", backing=disk.path)
    host.md("md0", [drive], level="linear")
    wear = {"nvme_smart_health_information_log": {"percentage_used": 7, "available_spare": 98}}
    fake_smartctl.add(drive.path, attributes={5: 8, 198: 2, 199: 3}, more_json=wear)
    remember_parity(state_dir := str(tmp_path / "state"), "wwn-0x5000c500359763c5", "/gone.parity")
    policy = AWAKE | {"signatures": "on"}
    scrubd = daemon(policy=policy, discover=True, env=host.env, state_dir=state_dir)
    scrubd.wait(lambda: scrubd.disk()["protection"]["files"], "the look at its parity file")
    scrubd.wait(lambda: scrubd.disk()["smart"], "SMART")
    scrubd.wait_for(passes=1, phase="after_error", state="resting")
    scrubd.ask("pause")
    scrubd.wait_for(state="paused")

    scrape = scrubd.scrape()
    lint = subprocess.run(["promtool", "check", "metrics"], input=scrape, text=True)
    assert lint.returncode == 0
    steady = re.sub(rf"(?m)^({VARYING}(\{{.*\}})?) \S+$", r"\1 0.0", scrape)
    steady = re.sub('version="[^"]+"', 'version="VERSION"', steady.replace(str(host.root), ""))
    if os.environ.get("SCRUBD_UPDATE") == "1":
        GOLDEN.write_text(steady)
    assert steady.splitlines() == GOLDEN.read_text().splitlines()


def test_a_smart_attribute_that_means_something_else_has_no_series(daemon, fake_smartctl, image):
    fake_smartctl.add(image, attributes={5: 3, 198: ("Host_Reads_GiB", 9000)})
    scrubd = daemon(image, policy=AWAKE | {"smart_type": "sat"})
    scrubd.wait(lambda: scrubd.metric("scrubd_disk_smart_reallocated_sectors") == 3, "SMART")
    assert scrubd.metric("scrubd_disk_smart_uncorrectable_errors") is None


def test_counters_exist_at_zero_before_the_first_read_and_then_count(daemon, image, tmp_path):
    host = Host(tmp_path / "host")
    host.sata("sda", backing=image)
    host.battery(discharging=True)
    scrubd = daemon(policy=AWAKE | {"smart_every": "off"}, discover=True, env=host.env)
    before = samples(scrubd.scrape())
    counters = {s: value for s, value in before.items() if re.match(r"\w+_(total|count){", s)}
    assert list(counters.values()) == [0] * 9

    host.battery(discharging=False)
    scrubd.wait(lambda: scrubd.ask("now") and scrubd.disk()["passes"], "a pass")
    scrubd.wait_for(state="resting")
    # That gauge has a value only after a pass in which some read could be timed.
    after = {s for s in samples(scrubd.scrape()) if "last_pass_read_seconds" not in s}
    assert after == before.keys()
    read_bytes = scrubd.metric("scrubd_disk_read_bytes_total")
    assert read_bytes >= 4 * MIB
    assert scrubd.metric("scrubd_disk_read_duration_seconds_count") == read_bytes / MIB


def test_a_missing_disk_keeps_its_series_across_a_restart_until_it_is_forgotten(rig, daemon):
    disk = rig(8 * MIB)
    disk.fail(MIB, 512)
    scrubd = daemon(disk, policy=ONE_PASS)
    disk_id = scrubd.wait_for(passes=1)["id"]
    series = samples(scrubd.scrape()).keys()
    disk.detach()
    scrubd.wait_for(state="missing")
    scrubd.stop()
    scrubd.start()
    missing = f'scrubd_disk_condition{{disk="{disk_id}",kind="missing"}}'
    assert samples(scrubd.scrape()).keys() == series | {missing}
    assert scrubd.metric("scrubd_disk_state", state="missing") == 1
    assert scrubd.metric("scrubd_disk_unacknowledged_errors") == 1
    assert scrubd.metric("scrubd_disk_passes_total") == 1
    assert scrubd.metric("scrubd_disk_read_bytes_total") == 0 < scrubd.disk()["read_bytes"]

    assert scrubd.run("forget", disk_id).returncode == 0
    assert disk_id not in scrubd.scrape()


def test_a_disk_that_comes_back_under_another_name_changes_only_its_info(rig, daemon):
    disk = rig(8 * MIB)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1)
    before = samples(scrubd.scrape()).keys()
    disk.detach()
    scrubd.wait_for(device=disk.attach())
    changed = before ^ samples(scrubd.scrape()).keys()
    assert [series.partition("{")[0] for series in changed] == ["scrubd_disk_info"] * 2


def test_an_unplugged_usb_disk_is_marked_removable(daemon, image, tmp_path):
    host = Host(tmp_path / "host")
    drive = host.usb("sdb", backing=image)
    scrubd = daemon(policy={"smart_every": "off"}, discover=True, env=host.env)
    drive.remove()
    scrubd.wait_for(state="missing")
    assert scrubd.metric("scrubd_disk_removable") == 1


def test_the_textfile_is_the_scrape_and_follows_a_change_and_a_reload(daemon, image, tmp_path):
    first, second = tmp_path / "first.prom", tmp_path / "second.prom"
    scrubd = daemon(image, policy=ONE_PASS, start=False)
    scrubd.configure(metrics=scrubd.settings["metrics"] | {"textfile": str(first)})
    scrubd.start(prefix=["sh", "-c", 'umask 077 && exec "$@"', "sh"])
    scrubd.wait(first.exists, "the textfile")
    assert first.stat().st_mode & 0o777 == 0o644
    scrubd.wait(lambda: samples(first.read_text()).keys() == samples(scrubd.scrape()).keys())

    scrubd.ask("pause")
    scrubd.wait(lambda: 'state="paused"} 1' in first.read_text(), "the pause to show", 30)

    scrubd.reload(metrics={"listen": "off", "textfile": str(second)})
    scrubd.wait(second.exists, "the new textfile")
    assert {path.name for path in tmp_path.iterdir()} == {"image", "second.prom"}


def test_a_textfile_that_cannot_be_written_is_reported_and_replaces_nothing(
    daemon, image, tmp_path
):
    os.mkfifo(tmp_path / "pipe")
    scrubd = daemon(image, policy=ONE_PASS)
    for name, cause in {
        "no/folder.prom": "no such file or directory",
        "image": "something else has that name",
        "pipe": "something else has that name",
    }.items():
        scrubd.reload(metrics={"listen": "off", "textfile": str(tmp_path / name)})
        told = f"cannot write the metrics to {tmp_path / name}: {cause}"
        scrubd.wait(lambda told=told: told in str(scrubd.ask("status")["warnings"]), told)
        assert scrubd.log().count(told) == 1
    assert image.stat().st_size == 4 * MIB
    assert (tmp_path / "pipe").is_fifo()
