"""The daemon as a service: what it tells systemd, its log, and how it refuses to start."""

import signal
import socket
from contextlib import suppress

import pytest

from tests.rigs.coverage import MIB, complaints, hold_at
from tests.rigs.daemon import ONE_PASS
from tests.rigs.needs import REPOSITORY, need_tools


def test_systemd_hears_of_readiness_status_and_life_even_while_a_read_hangs(rig, daemon):
    disk = rig(4 * MIB)
    disk.hang(0, 512)
    disk.fail(2 * MIB, 512)
    scrubd = daemon(disk, policy=ONE_PASS, start=False)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(scrubd.folder / "notify"))
        systemd.settimeout(60)
        heard = []

        def hear(wanted):
            while wanted not in heard:
                heard.append(systemd.recv(4096).decode())
                assert len(heard) < 300, f"never heard {wanted}"
            heard.remove(wanted)

        scrubd.env = {"NOTIFY_SOCKET": path, "WATCHDOG_USEC": "400000"}
        scrubd.start(wait=False)
        hear("READY=1")
        assert scrubd.disk()["device"] == disk.path
        hear("STATUS=1 disk: 1 reading; no new errors")
        hold_at(scrubd, disk, 0)
        for _ in range(heard.count("WATCHDOG=1") + 5):
            hear("WATCHDOG=1")
        disk.release()
        hear("STATUS=1 disk: 1 resting; 1 disk needs attention (critical)")
        scrubd.process.send_signal(signal.SIGHUP)
        hear("RELOADING=1")
        hear("READY=1")
        scrubd.process.terminate()
        hear("STOPPING=1")
        assert scrubd.process.wait(60) == 0


def test_the_log_is_quiet_when_all_is_well(rig, daemon):
    scrubd = daemon(rig(4 * MIB), policy=ONE_PASS)
    scrubd.wait(lambda: scrubd.events("pass"))
    assert scrubd.run("status").returncode == 0
    assert scrubd.metric("scrubd_disk_passes_total") == 1
    assert scrubd.stop() == 0
    lines = scrubd.log().splitlines()
    assert len(lines) == 4 and complaints(scrubd) == []
    for phrase in ("new disk: ", "is scrubbing 1 disk", "pass ended: ", "stopped"):
        assert sum(phrase in line for line in lines) == 1


def test_lines_for_the_journal_have_a_priority_and_no_time(rig, daemon):
    disk = rig(4 * MIB)
    disk.fail(MIB, 512)
    scrubd = daemon(disk, "/nowhere", policy=ONE_PASS, start=False)
    (log := scrubd.folder / "log").touch()
    scrubd.env = {"JOURNAL_STREAM": f"{log.stat().st_dev}:{log.stat().st_ino}"}
    scrubd.start().wait(lambda: scrubd.events("pass"))
    lines = scrubd.log().splitlines()
    assert {line[:3] for line in lines} == {"<3>", "<4>", "<6>"}
    (error,) = [line for line in lines if line.startswith("<3>")]
    assert error.startswith("<3>unreadable range found: disk=")
    assert f"dev={disk.path} offset_bytes={MIB} length_bytes=512" in error


@pytest.mark.parametrize(
    ("settings", "exit_code", "words"),
    [
        ({"policy": {"segmnet": "1MiB"}}, 78, ["scrubd.yaml:", "segmnet", "segment"]),
        ({"policy": {"rate": {"normal": 30}}}, 78, ["scrubd.yaml:", "normal", "30d"]),
        ({"state_dir": "{folder}/scrubd.yaml/state"}, 1, ["not a directory", "state_dir"]),
        ({"socket": "{folder}/scrubd.yaml"}, 1, ["is no socket"]),
        ({}, 1, ["already in use", "metrics.listen"]),
    ],
    ids=["wrong key", "bare number", "no state folder", "socket on a file", "port in use"],
)
def test_a_start_that_cannot_work_ends_in_one_line(rig, daemon, settings, exit_code, words):
    disk = rig(4 * MIB)
    scrubd = daemon(disk, start=False)
    for key, value in settings.items():
        text = isinstance(value, str) and value.format(folder=scrubd.folder)
        scrubd.configure(**{key: text or value})
    with socket.create_server(("127.0.0.1", scrubd.port)):
        result = scrubd.run("run")
    (line,) = result.stderr.splitlines()
    assert result.returncode == exit_code
    assert [word for word in words if word not in line] == []
    assert disk.log() == []


def test_one_bad_disk_never_stops_the_others(rig, daemon, tmp_path):
    need_tools("setpriv")
    good, dead, hung = rig(8 * MIB), rig(8 * MIB), rig(8 * MIB)
    dead.fail()
    hung.hang()
    (forbidden := tmp_path / "forbidden.img").write_bytes(bytes(MIB))
    forbidden.chmod(0)
    absent = tmp_path / "absent.img"
    scrubd = daemon(hung, dead, forbidden, absent, tmp_path, good, policy=ONE_PASS, start=False)
    scrubd.start(prefix=["setpriv", "--bounding-set=-dac_override,-dac_read_search"])
    hold_at(scrubd, hung, 0)
    scrubd.wait_for(good, passes=1)
    assert good.read_ranges() == [(0, 8 * MIB)]
    assert "permission denied" in scrubd.wait_for(forbidden, state="unusable")["reason"]
    scrubd.wait(lambda: len(complaints(scrubd)) >= 4)
    for name in (f"dev={dead.path} ", f"dev={forbidden} ", str(absent)):
        assert sum(name in line for line in complaints(scrubd)) == 1
    assert len(complaints(scrubd)) == 4
    hung.release()


@pytest.mark.parametrize("broken", ["saver.Saver._announce", "registry.Registry.tick"])
def test_a_bug_that_ends_a_thread_ends_the_daemon_so_that_it_is_restarted(rig, daemon, broken):
    scrubd = daemon(rig(4 * MIB), policy=ONE_PASS, start=False)
    (scrubd.folder / "sitecustomize.py").write_text(
        f"from scrubd.daemon import registry, saver\n{broken} = lambda *a, **k: 1 / 0"
    )
    scrubd.env = {"PYTHONPATH": f"{scrubd.folder}:{REPOSITORY}"}
    assert scrubd.start(wait=False).process.wait(60) == 1
    assert "bug in scrubd" in scrubd.log() and "ZeroDivisionError" in scrubd.log()


def test_the_login_notice_goes_by_the_conditions(rig, daemon):
    disk = rig(4 * MIB)
    scrubd = daemon(disk, policy=ONE_PASS)
    notice = scrubd.socket_path.with_name("notice")

    def says(words):
        with suppress(FileNotFoundError):
            return words in notice.read_text()

    scrubd.wait_for(passes=1)
    disk.detach()
    scrubd.wait(lambda: says("1 disk needs attention (warning)"), "the notice", timeout_s=15)
    disk.attach()
    scrubd.wait(lambda: not notice.exists())
