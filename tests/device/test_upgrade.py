"""An upgrade loses no state, and nothing that a script or a dashboard may rely on.

What must stay is asked of the old code as the test runs. Today's code may add to it.
"""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import pytest
from prometheus_client.parser import text_string_to_metric_families

from scrubd.core.units import MIB
from scrubd.daemon.notify.backlog import stored_backlogs
from scrubd.store.database import Store
from tests.conftest import SOAK
from tests.rigs import forks
from tests.rigs.command import MEND
from tests.rigs.command import scrubd as run_scrubd
from tests.rigs.coverage import hold_at, long_reads
from tests.rigs.daemon import ONE_PASS, Daemon
from tests.rigs.disk import RigDisk
from tests.rigs.drives import POLLED
from tests.rigs.filesystems import EXT4, run
from tests.rigs.needs import REPOSITORY
from tests.rigs.old_version import install, keys_of, losses

RELEASES = ["419e326", "4795fcc"]
TODAY = {"PYTHONPATH": str(REPOSITORY)}
POLICY = ONE_PASS | {"revisit": "off"}
ACKNOWLEDGED, HEALED, NEW = ((n * MIB + 4096, 512) for n in (7, 8, 9))
CORRUPT, CORRUPT_LATER = (2 * MIB, MIB), (5 * MIB, MIB)
# Notes each call in the file `events`, and fails, so that every event stays in the state.
REFUSING_HOOK = 'call=$(cat) && printf "%s\\n" "$call" >> "$0/events"; exit 1'
# A running daemon works these out anew, and may word them otherwise.
PASSING = {
    "warnings",
    "reason",
    "state_until",
    "pace",
    "pass_eta",
    "overdue",
    "read_at",
    "problems",
}
# The reasons for a disk's health are sentences for people, and these are now plainer.
REWORDED = {
    "Its errors have grown as those of drives that fail do.": (
        "Its reallocated sectors have grown fast, which often comes before a failure."
    ),
    "of it reads, but holds wrong data.": "of its data is corrupt.",
}
# The values of these labels name a disk or a release. Those of the others are fixed words.
NAMING_LABELS = {"disk", "device", "model", "serial", "version"}
LIST_COMMANDS = """
import click, importlib, os, scrubd
from scrubd.cli.main import cli

def show(command, words):
    print(*words)
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    for number, parameter in enumerate(arguments):
        print(*words, f"argument{number}")
    for parameter in set(command.params) - set(arguments):
        for flag in parameter.opts + parameter.secondary_opts:
            choices = getattr(parameter.type, "choices", ())
            for value in ["" if parameter.is_flag else "VALUE", *choices]:
                print(*words, flag, value)
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        show(command.get_command(None, name), [*words, name])

show(cli, ["scrubd"])
if os.path.isdir(f"{scrubd.__path__[0]}/mend"):
    show(importlib.import_module("scrubd.mend.main").command, ["scrubd-mend"])
"""


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    return cache(lambda release: install(release, tmp_path_factory.mktemp("old")))


@pytest.fixture(params=RELEASES)
def old(request, installed):
    """The environment in which the old code runs."""
    return installed(request.param) | {"RELEASE": request.param}


class Host(NamedTuple):
    scrubd: Daemon
    damaged: RigDisk  # ext4 with three findings, and a SMART warning
    signed: RigDisk  # with a corrupt segment, and paused
    partway: RigDisk  # paused for a day in its first pass
    failing: RigDisk
    gone: RigDisk


@pytest.fixture
def used_host(rig, fake_smartctl, daemon, tmp_path):
    """`used_host(env)` returns a Host whose daemon runs that code and has seen much."""
    (tmp_path / "files").mkdir()
    (tmp_path / "files" / "photo").write_bytes(b"x" * 9 * MIB)

    def play(env):
        damaged = rig(16 * MIB, seed=None)
        signed, partway, failing, gone = (rig(8 * MIB) for _ in range(4))
        run(*EXT4, "-d", tmp_path / "files", damaged.path)
        drive = fake_smartctl.add(damaged.path)
        damaged.fail(*ACKNOWLEDGED)
        damaged.fail(*HEALED)
        partway.hang(3 * MIB, 512)
        for number in range(1, 8):
            failing.fail(number * MIB, 512)
        entries = [
            {"match": damaged} | POLLED,
            {"match": signed, "signatures": "on"},
            partway,
            {"match": failing, "give_up_after": 12},
            gone,
        ]
        scrubd = daemon(*entries, policy=POLICY, env=env, start=False)
        scrubd.configure(on_event=["/bin/sh", "-c", REFUSING_HOOK, str(scrubd.folder)])
        scrubd.start()

        hold_at(scrubd, partway, 3 * MIB)
        assert scrubd.run("pause", partway.path, "--for", "1d").returncode == 0
        partway.release()
        scrubd.wait_for(partway, state="paused", read_bytes=4 * MIB)
        scrubd.wait_for(failing, state="failing")
        scrubd.wait_for(gone, passes=1)
        gone.detach()
        scrubd.wait_for(gone, state="missing")

        scrubd.wait_for(damaged, passes=1, unreadable_bytes=1024)
        damaged.heal(*HEALED)
        assert scrubd.run("errors", damaged.path, "--recheck", "--ack").returncode == 0
        damaged.fail(*NEW)
        another_pass(scrubd, damaged)
        scrubd.wait(lambda: scrubd.disk(damaged)["smart"], "a SMART report")
        drive.set(attributes={5: 500})
        scrubd.wait(lambda: scrubd.disk(damaged)["smart_warnings"], "a SMART warning")
        scrubd.wait_for(damaged, state="resting")

        scrubd.wait_for(signed, passes=1)
        signed.corrupt(CORRUPT[0])
        another_pass(scrubd, signed)
        scrubd.wait_for(signed, corrupt_bytes=MIB, state="resting")

        def located():
            errors = scrubd.ask("errors")["errors"]
            errors = [e for e in errors if e["device"] != failing.path and e["status"] != "healed"]
            return all(error["locations"] for error in errors)

        scrubd.wait(located, "locating")
        assert scrubd.run("pause", signed.path).returncode == 0
        scrubd.reload()  # which tries every event again at once
        kinds = {
            "unreadable",
            "healed",
            "corrupt",
            "located",
            "smart",
            "failing",
            "missing",
            "pass",
        }
        # Only the first release tries a disk's later events while an earlier one is refused.
        told = events if env.get("RELEASE") == RELEASES[0] else stored_events
        scrubd.wait(lambda: kinds <= {event["event"] for event in told(scrubd)}, "every kind")
        assert running_release(scrubd) == env.get("RELEASE"), "the other code is running"
        return Host(scrubd, damaged, signed, partway, failing, gone)

    return play


def running_release(scrubd):
    return next((r for r in RELEASES if scrubd.metric("scrubd_build_info", version=r)), None)


def another_pass(scrubd, disk):
    before = scrubd.wait_for(disk, state="resting")
    scrubd.ask("now", disk=before["id"])
    scrubd.wait_for(disk, passes=before["passes"] + 1)


def events(scrubd):
    """Return the events of all calls, one by one."""
    calls = scrubd.events()
    calls += [call["located"] for call in calls if "located" in call]
    return [event for call in calls for event in call["events"]]


def stored_events(scrubd):
    return stored_backlogs(Store(str(scrubd.state_dir)).load())["outbox"].events


def answer(result):
    assert result.stdout, f"{result.args}: {result.stderr}"
    return {"exit": result.returncode, "json": json.loads(result.stdout)}


def known(host):
    """Return all that the commands show of the state."""
    questions = {"status": [], "errors": [], "status of one": [host.damaged.path]}
    shown = {
        name: answer(host.scrubd.run(name.split()[0], *words, "--json"))
        for name, words in questions.items()
    }
    # No order of the disks is promised.
    shown["status"]["json"]["disks"].sort(key=lambda disk: disk["id"])
    shown["errors"]["json"]["errors"].sort(key=lambda error: error["disk"])
    return shown


def reworded(shown):
    text = json.dumps(shown)
    for old, new in REWORDED.items():
        text = text.replace(old, new)
    return json.loads(text)


def series(scrubd):
    """Return each metric with its type, its labels, and each fixed word of a label."""
    found = set()
    for family in text_string_to_metric_families(scrubd.scrape()):
        if family.name.startswith("scrubd_array_"):
            continue  # those of the host, which other tests make and remove meanwhile
        for sample in family.samples:
            found.add(f"{family.type} {sample.name}")
            for label, value in sample.labels.items():
                found.add(f"{sample.name} {label}={'' if label in NAMING_LABELS else value}")
    return found


def test_todays_code_takes_over_all_of_the_old_state(old, used_host):
    scrubd, damaged, signed, partway, failing, _ = host = used_host(old)
    old_series = series(scrubd)
    assert scrubd.stop() == 0
    then, undelivered = reworded(known(host)), events(scrubd) + stored_events(scrubd)
    findings = {
        (e["offset_bytes"], e["length_bytes"]): (e["status"], e["acknowledged"])
        for e in then["errors"]["json"]["errors"]
        if e["device"] != failing.path
    }
    assert findings.pop(HEALED)[0] == "healed"
    assert findings == {
        ACKNOWLEDGED: ("unreadable", True),
        NEW: ("unreadable", False),
        CORRUPT: ("corrupt", False),
    }

    # With the daemon down, today's commands show the same, and can write to the old state.
    scrubd.env = TODAY
    assert losses(then, known(host), {"reason"}) == []
    assert scrubd.run("errors", "--ack", failing.path).returncode == 0
    for error in then["errors"]["json"]["errors"]:
        error["acknowledged"] |= error["device"] == failing.path
    for disk in then["status"]["json"]["disks"]:
        if disk["device"] == failing.path:
            disk["unacknowledged"]["unreadable"] = 0
            disk.pop("remedies", None)  # which are for what is not acknowledged
    assert losses(then, known(host), {"reason", "saved_at"}) == []

    # Today's daemon shows the same too, both from the old state and from its own save of it.
    for name in ("status", "status of one"):
        then[name]["exit"], then[name]["json"]["running"] = 3, True
        del then[name]["json"]["saved_at"]
    for error in then["errors"]["json"]["errors"]:
        if not error["locations"]:
            del error["locations"]  # it may yet be located
    scrubd.configure(on_event=scrubd.recording_hook)
    (scrubd.folder / "events").unlink()
    for disk in (signed, partway, failing):
        disk.clear_log()

    def lost_events():
        sent = events(scrubd)
        return [event for event in undelivered if all(losses(event, other) for other in sent)]

    for _ in range(2):
        scrubd.start().wait_for(damaged, state="resting")
        scrubd.wait_for(signed, verified_share=1)
        assert running_release(scrubd) is None
        scrubd.wait(lambda: not lost_events(), "the events that the old daemon could not deliver")
        assert losses(then, known(host), PASSING) == []
        assert old_series - series(scrubd) == set()
        assert scrubd.stop() == 0
    assert [long_reads(disk) for disk in (signed, partway, failing)] == [[], [], []]

    # The pass goes on where it was, and the old signatures still tell a change.
    signed.corrupt(CORRUPT_LATER[0])
    scrubd.start()
    for disk in (partway, signed):
        assert scrubd.run("resume", disk.path).returncode == 0
    scrubd.wait_for(partway, passes=1)
    # The read that hung was slow, so it is timed again, after a read beside it.
    assert partway.read_ranges() in ([(4 * MIB, 4 * MIB)], [(2 * MIB, 6 * MIB)])
    another_pass(scrubd, signed)
    scrubd.wait(lambda: scrubd.errors("corrupt") == [CORRUPT, CORRUPT_LATER], "both segments")


def tour(host, folder, *, has_mend):
    """Run the commands that report on disks, and return their answers and the hook's calls."""
    scrubd, damaged, signed, partway, _, gone = host
    made, exported = f"{folder}/made.sig", f"{folder}/exported.sig"
    commands = {
        "plan": [],
        "scan": [damaged.path],
        "smart": [damaged.path],
        "locate": [damaged.path],
        "repair": [damaged.path, "--dry-run"],
        "risk host": [],
        "signatures export": [signed.path, "-o", exported],
        "signatures make": [signed.path, "-o", made],
        "signatures verify": [signed.path, exported],
        "signatures compare": ["--mirror", made, exported],
        "resume": [partway.path],
        "now": [partway.path],
        "pause": [partway.path],
        "forget": [scrubd.disk(gone)["id"]],
    }
    answers = known(host)
    if has_mend:
        parity = f"{folder}/made.parity"
        commands = {
            "parity make": [signed.path, "-o", parity],
            "parity check": [signed.path, parity],
            **commands,
            "verify": [damaged.path, signed.path],
        }
        mend = [*MEND, damaged.path, "--zero", "--dry-run", "--json", "-c", scrubd.config_path]
        answers["mend"] = answer(forks.run(mend, env=os.environ | scrubd.env))
    for command, words in commands.items():
        answers[command] = answer(scrubd.run(command, *words, "--json"))
    kinds = {event["event"] for event in stored_events(scrubd)}
    scrubd.reload(on_event=scrubd.recording_hook)
    scrubd.wait(lambda: kinds <= {event["event"] for event in events(scrubd)}, "every kind")
    answers["test-event"] = answer(scrubd.run("test-event", "--json"))
    # Which events share a call depends on their timing, so `located` is judged as its own kind.
    for call in scrubd.events():
        for each in filter(None, (call.pop("located", None), call)):
            answers.setdefault(f"event {each['event']}", {"calls": []})["calls"].append(each)
    answers.pop("event overdue", None)  # a pass of milliseconds is overdue at times
    return answers


def interface(answers):
    """Return the keys and the exit code of each answer."""
    return keys_of(answers) | {f"{name} exits {a.get('exit')}" for name, a in answers.items()}


@pytest.mark.parametrize("old", RELEASES if SOAK else RELEASES[-1:], indirect=True)
def test_the_same_story_gives_every_json_key_event_key_and_metric_of_then(old, used_host, tmp_path):
    hosts = {"then": used_host(old), "now": used_host(TODAY)}
    assert series(hosts["then"].scrubd) - series(hosts["now"].scrubd) == set()
    for name in hosts:
        (tmp_path / name).mkdir()
    with ThreadPoolExecutor() as pool:
        visit = partial(tour, has_mend=old["RELEASE"] != RELEASES[0])
        then, now = pool.map(lambda name: interface(visit(hosts[name], tmp_path / name)), hosts)
    assert ".errors.json.errors[].locations[].summary" in then
    assert sorted(then - now) == []


def test_the_old_files_of_signatures_and_parity_still_find_and_cure_rot(old, rig, daemon, tmp_path):
    disk = rig(8 * MIB)
    scrubd = daemon(disk, env=old, start=False)
    kinds = ["signatures", *["parity"] * (old["RELEASE"] != RELEASES[0])]
    for kind in kinds:
        assert scrubd.run(f"{kind} make", disk.path, "-o", tmp_path / kind).returncode == 0
    sound, scrubd.env = disk.peek(0, 8 * MIB), TODAY
    disk.corrupt(CORRUPT[0] + 5000)
    shown = answer(scrubd.run("signatures verify", disk.path, tmp_path / "signatures", "--json"))
    assert [one["offset_bytes"] for one in shown["json"]["differences"]] == [CORRUPT[0]]
    assert shown["json"]["compared_bytes"] == 8 * MIB
    if "parity" in kinds:
        disk.corrupt(CORRUPT[0] + 5000)
        disk.fail(5 * MIB, 512)
        mend = [
            *MEND,
            disk.path,
            "--parity",
            tmp_path / "parity",
            "--yes",
            "-c",
            scrubd.config_path,
        ]
        assert forks.run(mend).returncode == 0
        assert ([w.offset for w in disk.writes()], disk.peek(0, 8 * MIB)) == ([5 * MIB], sound)


def test_every_command_and_flag_of_then_is_still_there(old):
    def usages(env):
        argv = [sys.executable, "-c", LIST_COMMANDS]
        return set(subprocess.check_output(argv, env=os.environ | env, text=True).splitlines())

    then = usages(old)
    assert {"scrubd errors --format badblocks", "scrubd signatures make -o VALUE"} <= then
    assert sorted(then - usages(TODAY)) == []


def test_every_config_key_of_then_is_taken_and_means_the_same(old, tmp_path):
    """The default config sets every key, and its comments have entries of `disks`."""
    with open(f"{old['PYTHONPATH']}/packaging/scrubd.yaml") as file:
        (config := tmp_path / "all.yaml").write_text(re.sub(r"(?m)^#(  +\S)", r"\1", file.read()))
    then, now = (
        answer(run_scrubd("check-config", "--json", "-c", config, env=env)) for env in (old, TODAY)
    )
    assert ".json.disks[].match.serial" in keys_of(then)
    assert losses(then, now) == []


MODELS = [
    "risk stripe --drives 4 --parity 1 --afr 1%",
    "risk rebuild --drives 4 --size 1TB --ure 1e-14",
    "risk survival {old}/docs/examples/layout.yaml",
    "simulate --size 10GB --horizon 10d --disks 100",
]
SLOW_MODELS = ["simulate --archive --disks 100", "tune --size 10GB --horizon 10d"]


@pytest.mark.parametrize("command", MODELS + SLOW_MODELS * SOAK)
def test_the_models_give_every_json_key_of_then(old, command):
    words = [word.format(old=old["PYTHONPATH"]) for word in command.split()]
    then, now = (
        interface({words[0]: answer(run_scrubd(*words, "--json", "-c", os.devnull, env=env))})
        for env in (old, TODAY)
    )
    assert sorted(then - now) == []
