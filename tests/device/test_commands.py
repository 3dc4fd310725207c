"""The commands that report on a running daemon, and those that give it orders."""

import json
import re
import signal
import subprocess

import pytest

from scrubd.core.units import KIB, MIB
from tests.rigs.command import SCRUBD
from tests.rigs.daemon import FLAT_OUT, ONE_PASS
from tests.rigs.needs import REPOSITORY

SMALL = ONE_PASS | {"region": "4MiB"}


@pytest.fixture
def damaged(rig, daemon):
    """A disk with one bad sector, and a daemon that has been through it."""
    disk = rig(16 * MIB)
    disk.fail(5 * MIB + KIB, 512)
    running = daemon(disk, policy=SMALL)
    running.wait_for(passes=1, state="resting", unreadable_bytes=512)
    return disk, running


def test_status_says_what_is_wrong_and_its_advice_clears_it(damaged):
    disk, daemon = damaged
    result = daemon.run("status")
    assert (result.returncode, result.stdout.splitlines()[0]) == (3, "This disk needs attention.")
    assert re.search(rf"{disk.name} .* resting .* 512 B", result.stdout)
    daemon.wait((daemon.socket_path.parent / "notice").exists)
    assert f"scrubd errors {disk.path} --ack" in result.stdout

    assert daemon.run("errors", disk.path, "--ack").returncode == 0
    result = daemon.run("status")
    assert (result.returncode, result.stdout[:14]) == (0, "No new errors.")
    daemon.wait(lambda: not (daemon.socket_path.parent / "notice").exists())


def test_one_disks_page_has_its_map_and_passes_within_80_columns(damaged):
    disk, daemon = damaged
    daemon.wait(lambda: "pass ended" in daemon.log())
    page = daemon.run("status", disk.link).stdout
    surface = "".join(re.findall(r"  ([.Xs]{64})$", page, re.M))  # load makes a zone slow
    assert (len(surface), surface.count("X"), surface.index("X")) == (256, 1, 80)
    assert re.search(r"ENDED .*\n.* 16.8 MB +512 B", page)
    assert max(map(len, page.splitlines())) <= 80 and "\x1b" not in page


def test_the_json_of_status_and_errors_is_as_documented(damaged):
    disk, daemon = damaged
    manual = (REPOSITORY / "docs/reference/commands.md").read_text()
    (shown,) = json.loads(daemon.run("status", disk.name, "--json").stdout)["disks"]
    (error,) = json.loads(daemon.run("errors", "--format", "json").stdout)["errors"]
    assert [key for key in (*shown, *error) if f"`{key}`" not in manual] == []
    assert (error["offset_bytes"], error["length_bytes"]) == (5 * MIB + KIB, 512)
    assert (error["disk"], error["status"], error["exact"]) == (shown["id"], "unreadable", True)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", shown["oldest_read_at"])


def test_with_the_daemon_down_the_last_state_is_shown_and_can_be_acknowledged(damaged):
    disk, daemon = damaged
    daemon.stop()
    status = daemon.run("status")
    assert (status.returncode, disk.name in status.stdout) == (1, True)
    assert "the daemon is not running" in status.stderr
    assert daemon.run("errors", disk.path).returncode == 3
    assert daemon.run("errors", "--ack").returncode == 0
    refused = daemon.run("pause")
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert daemon.start().run("status").returncode == 0


def test_recheck_reads_the_finding_again_and_reports_it_healed(damaged):
    disk, daemon = damaged
    assert daemon.run("errors", "--recheck").returncode == 3
    disk.heal()
    disk.clear_log()
    result = daemon.run("errors", "--recheck")
    assert (result.returncode, "healed" in result.stdout) == (0, True)
    assert (5 * MIB, MIB) in disk.read_ranges()


def test_a_pause_holds_one_disk_through_a_restart_until_resume(rig, daemon):
    paused, other = rig(8 * MIB), rig(8 * MIB)
    running = daemon(paused, other, policy=SMALL)
    for disk in (paused, other):
        running.wait_for(disk, passes=1)
    assert running.run("pause", paused.path).returncode == 0
    running.kill()
    paused.clear_log()
    running.start()
    assert running.run("now", paused.path).returncode == 1
    assert running.run("now").returncode == 0
    running.wait_for(other, passes=2)
    assert (running.disk(paused)["state"], paused.log()) == ("paused", [])

    assert running.run("resume").returncode == running.run("now", paused.path).returncode == 0
    running.wait_for(paused, passes=2, state="resting")
    assert paused.read_ranges() == [(0, 8 * MIB)]


def test_a_pause_for_a_time_ends_by_itself(rig, daemon):
    running = daemon(rig(8 * MIB), policy=SMALL)
    assert running.run("pause", "--for", "5").returncode == 2
    result = running.run("pause", "--for", "1s", "--json")
    assert json.loads(result.stdout)["results"][0]["message"] == "paused for 1 second"
    running.wait_for(passes=1, state="resting")


def test_forget_drops_only_a_removed_disk_and_keeps_its_findings(damaged):
    disk, daemon = damaged
    disk_id = daemon.disk()["id"]
    assert daemon.run("forget", disk_id).returncode == 1
    disk.detach()
    daemon.wait_for(state="missing", reason="not attached")
    assert daemon.run("forget", disk_id).returncode == 0
    assert (daemon.disks(), daemon.run("errors").returncode) == ([], 0)
    assert str(5 * MIB + KIB) in daemon.run("errors", disk_id).stdout


def test_watch_goes_on_until_it_is_interrupted(damaged):
    _, daemon = damaged
    argv = [*SCRUBD, "status", "--watch", "-c", daemon.config_path]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as watch:
        headlines = (line for line in watch.stdout if "needs attention" in line)
        assert next(headlines) == next(headlines)
        watch.send_signal(signal.SIGINT)
        assert watch.wait(60) == 0


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_colour_unless_no_color_is_set(damaged, no_color):
    _, daemon = damaged
    env = {"FORCE_COLOR": "1", "TERM": "xterm", "NO_COLOR": no_color}
    assert bool(re.search(r"\x1b\[(1;)?31m", daemon.run("status", env=env).stdout)) != bool(
        no_color
    )


def test_an_unknown_disk_is_refused_in_one_line(damaged):
    _, daemon = damaged
    for command in ("status", "errors", "pause"):
        result = daemon.run(command, "sdzz\x1b[2J")
        assert (result.returncode, result.stdout) == (1, "")
        assert result.stderr.startswith("error: scrubd has no disk called 'sdzz\\x1b[2J'; ")


def test_now_tries_an_unusable_disk_again_and_downtime_falls_due_at_its_own_rate(rig, daemon):
    disk = rig(64 * MIB)
    disk.fail()
    own = {"match": disk, "rate": {"normal": "30d"}, "first_pass": "off"}
    running = daemon(own, policy=FLAT_OUT)
    running.wait_for(state="unusable")
    disk.heal()
    assert running.run("now").returncode == 0
    running.wait_for(passes=1, state="resting")
    running.stop()
    disk.clear_log()
    running.start().wait(lambda: "on schedule" in running.disk()["reason"])
    assert disk.log() == []
