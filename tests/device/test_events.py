"""`on_event` under a real daemon, and names that try to be more than text."""

import json
import signal
import subprocess
import time
from pathlib import Path

import pytest

from scrubd.core.text import printable
from scrubd.core.units import parse_time
from scrubd.store.database import Store
from tests.conftest import SOAK
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.needs import need_tools
from tests.rigs.sysfs import Host

KIB, MIB = 1 << 10, 1 << 20
# Notes each try. While the file `hang` is there it hangs, and then fails, as it does for `fail`.
HOOK = """
cd "$0" && event=$(cat) && printf '%s\\n' "$event" >> tries
if [ -e hang ]; then while [ -e hang ]; do sleep 0.1; done; exit 1; fi
if [ -e fail ]; then echo "no mail today" >&2; exit 7; fi
printf '%s\\n' "$event" >> events
"""
NASTY = "a\"b'\\\x1b[31m\nerror: [red]$(id)"


def with_hook(daemon, disk, trouble):
    scrubd = daemon(disk, policy=ONE_PASS, start=False)
    (scrubd.folder / trouble).touch()
    (scrubd.folder / "tries").touch()
    scrubd.configure(on_event=["/bin/sh", "-c", HOOK, str(scrubd.folder)])
    return scrubd.start()


def tries(scrubd):
    return (scrubd.folder / "tries").read_text()


def delivered(scrubd):
    calls = scrubd.events("unreadable")
    return sorted(event["offset_bytes"] for call in calls for event in call["events"])


def plant(disk, offsets):
    for offset in offsets:
        disk.fail(offset, 512)
    return list(offsets)


def test_an_event_has_the_documented_fields(rig, daemon):
    disk = rig(8 * MIB)
    disk.fail(3 * MIB, 1024)
    scrubd = daemon(disk, policy=ONE_PASS)
    (call,) = scrubd.wait(lambda: scrubd.events("unreadable"), "the event")
    disk_id = scrubd.disk()["id"]
    event = {
        "event": "unreadable",
        "disk": disk_id,
        "device": disk.path,
        "name": disk.path,
        "time": call["time"],
        "message": f"{disk.path} has 1 KiB of unreadable data at byte 3145728",
        "offset_bytes": 3 * MIB,
        "length_bytes": 1024,
        "exact": True,
        "source": "read",
        "errno": "EIO",
    }
    assert call == event | {"count": 1, "disks": [disk_id], "events": [event]}
    assert abs(parse_time(call["time"]) - time.time()) < 120


@pytest.mark.parametrize(
    ("trouble", "stop"),
    [("hang", signal.SIGKILL), ("hang", signal.SIGTERM), ("fail", signal.SIGKILL)],
)
def test_a_hook_in_trouble_delays_no_read_and_loses_no_event_in_a_restart(
    trouble, stop, rig, daemon
):
    disk = rig(16 * MIB)
    offsets = plant(disk, range(MIB, 16 * MIB, 5 * MIB))
    scrubd = with_hook(daemon, disk, trouble)
    scrubd.wait_for(passes=1, unreadable_bytes=3 * 512)
    scrubd.wait(lambda: tries(scrubd), "a try")
    if trouble == "hang":  # the whole pass ended within the hook's first call
        assert tries(scrubd).count("\n") == 1
    assert scrubd.stop(stop) == (0 if stop == signal.SIGTERM else -stop)

    # A call that outlives the daemon must stay in trouble, or it would deliver its events too.
    scrubd.configure(on_event=scrubd.recording_hook)
    assert not scrubd.events()
    scrubd.start()
    scrubd.wait(lambda: delivered(scrubd), "the events")
    assert delivered(scrubd) == offsets


def test_a_failing_hook_is_reported_and_what_it_then_takes_is_not_sent_twice(rig, daemon):
    disk = rig(8 * MIB)
    offsets = plant(disk, [MIB])
    scrubd = with_hook(daemon, disk, "fail")
    scrubd.wait(lambda: tries(scrubd), "a try")
    problem = "/bin/sh exited with status 7, saying 'no mail today'"
    scrubd.wait(lambda: scrubd.metric("scrubd_fault", part="on_event") == 1, "the fault")
    assert problem in " ".join(scrubd.run("status").stderr.split())
    assert scrubd.log().count(problem) == 1

    (scrubd.folder / "fail").unlink()
    scrubd.reload()
    scrubd.wait(lambda: scrubd.events("pass"), "the retries")
    scrubd.wait(lambda: not any(Store(str(scrubd.state_dir)).load().events.values()), "the save")
    assert scrubd.metric("scrubd_fault", part="on_event") == 0
    scrubd.stop()
    assert delivered(scrubd) == offsets


def test_a_burst_of_errors_makes_two_calls_and_the_file_is_named(rig, daemon, tmp_path):
    count = 1000 if SOAK else 40  # each is a synced save; the outbox's own test has a thousand
    disk = rig(128 * MIB, sector_bytes=4096, seed=None)
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        Path(folder, "film").write_bytes(b"x" * count * 32 * KIB)
        start = first_byte(f"{folder}/film")
    offsets = plant(disk, range(start, start + count * 32 * KIB, 32 * KIB))
    disk.hang(offsets[4], 512)  # or one slow save could put them all in the first call
    scrubd = daemon(disk, policy=ONE_PASS | {"give_up_after": 100_000, "segment": "64KiB"})
    scrubd.wait(lambda: delivered(scrubd), "the first call")
    disk.release()
    scrubd.wait_for(unreadable_bytes=count * 4096, timeout_s=250)

    def are_located():  # the log would not do, since it cuts a flood short
        return all(error.get("locations") for error in scrubd.ask("errors")["errors"])

    scrubd.wait(are_located, "the file's name")
    scrubd.wait(lambda: scrubd.events("pass"), "the end of the pass")

    scrubd.stop()
    scrubd.start()  # which cuts the ten minutes short

    def places():
        calls = [call.get("located", call) for call in scrubd.events()]
        return [call for call in calls if call["event"] == "located"]

    scrubd.wait(lambda: sum(call["count"] for call in places()) >= count, "every name")
    calls = scrubd.events("unreadable")
    assert (sum(call["count"] for call in calls), delivered(scrubd)) == (count, offsets)
    assert "more like it, on 1 disk)" in calls[1]["message"]
    # A call ends after 1,000 findings and names, and where other news lies between them.
    cuts = 2 * count // 1000 + len(scrubd.events("overdue"))
    assert 2 <= len(calls) <= 2 + cuts
    assert len(places()) <= 3 + cuts and all("/film" in call["message"] for call in places())


def test_test_event_says_how_the_hook_ended(daemon):
    scrubd = daemon()
    result = scrubd.run("test-event")
    assert (result.returncode, "exited with status 0" in result.stdout) == (0, True)
    assert [(e["event"], e["disk"], e["disks"]) for e in scrubd.events()] == [("test", None, [])]

    for on_event, cause in [
        (["/bin/sh", "-c", "echo refused >&2; exit 4"], "exited with status 4, saying 'refused'"),
        ("/no/such/hook", "cannot start /no/such/hook: no such file or directory"),
        ("off", "on_event is off"),
    ]:
        scrubd.reload(on_event=on_event)
        result = scrubd.run("test-event")
        assert (result.returncode, cause in " ".join(result.stderr.split())) == (1, True)


def test_a_model_serial_or_path_with_quotes_newlines_and_escapes_stays_text(rig, daemon, tmp_path):
    need_tools("promtool")
    host, disk = Host(tmp_path / f"{NASTY}\udcff"), rig(8 * MIB)
    disk.fail(MIB, 512)
    drive = host.nvme("nvme0n1", model=NASTY, serial=NASTY, backing=disk.path)
    scrubd = daemon(policy=ONE_PASS | {"smart_every": "off"}, discover=True, env=host.env)
    disk_id = scrubd.wait_for(passes=1, unreadable_bytes=512)["id"]
    spelt_out = "a\"b'\\\\x1b[31m\\nerror: [red]$(id)"

    (event,) = scrubd.wait(lambda: scrubd.events("unreadable"), "the event")
    assert event["device"] == drive.path
    assert event["message"].isprintable() and spelt_out in event["message"]

    tidied = spelt_out.replace("\\n", " ")  # a drive's own names lose their line breaks
    assert scrubd.metric("scrubd_disk_info", model=tidied) == 1
    assert scrubd.metric("scrubd_disk_info", device=printable(drive.path)) == 1
    lint = subprocess.run(["promtool", "check", "metrics"], input=scrubd.scrape(), text=True)
    assert lint.returncode == 0

    shown = {"log": scrubd.log()}
    for command in ("status", f"status {disk_id}", "errors", "pause"):
        result = scrubd.run(command, env={"COLUMNS": "500"})
        shown[command] = result.stdout + result.stderr
    for where, text in shown.items():
        assert "\\x1b[31m" in text, where
        assert all(line.isprintable() for line in text.split("\n")), where
        assert "\nerror" not in text, where
    assert spelt_out in shown["errors"]
    assert json.loads(scrubd.run("status", "--json").stdout)["disks"][0]["device"] == drive.path
