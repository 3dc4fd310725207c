"""An acknowledgement silences the alarm, and costs no cure."""

import json
from pathlib import Path

from tests.device.test_rot_in_use import idle_folder  # noqa: F401
from tests.rigs import forks
from tests.rigs.mending import Mender
from tests.rigs.protected import BLOCK, KIB, MIB, POLICY, lone_disk_fixture, noise  # noqa: F401

NOTES = {f"{number}.txt": noise(number, 12 * KIB) for number in range(4)}


def test_rot_that_was_acknowledged_is_still_healed_and_its_segment_still_watched(lone_disk, daemon):
    lone = lone_disk("ext4", NOTES, size_bytes=16 * MIB).protect(daemon)

    def alarms():
        lone.verify()
        return [one["offset_bytes"] for one in lone.open_findings() if not one["acknowledged"]]

    lone.disk.corrupt(first := lone.place("1.txt", BLOCK))
    assert alarms() == [first]
    lone.scrubd.ask("ack")
    lone.write("0.txt", noise("edited", 12 * KIB))
    lone.flush()
    lone.disk.corrupt(second := lone.place("2.txt", BLOCK))
    assert alarms() == [second]
    code, results = lone.mends()
    assert (code, results[first]["status"], results[second]["status"]) == (0, "healed", "healed")
    (result,) = json.loads(lone.verify().stdout)["disks"]
    assert {check["name"] for check in result["checks"] if check["result"] != "proven"} <= {"drive"}
    assert not lone.wrong_files()


def test_an_acknowledgement_while_the_parity_is_away_loses_no_cure(idle_folder, rig, daemon):  # noqa: F811
    (folder := Path(idle_folder, "parity")).mkdir()
    disk = rig(4 * MIB)
    scrubd = daemon(disk, policy=POLICY | {"parity": str(folder)})
    assert scrubd.run("verify", disk.path).returncode == 0
    sound, away = disk.peek(0, 4 * MIB), folder.rename(folder.with_name("away"))
    disk.corrupt(MIB + 5), disk.corrupt(3 * MIB + 5)
    scrubd.run("verify", disk.path)
    scrubd.ask("ack")
    away.rename(folder)
    disk.corrupt(3 * MIB + 2 * BLOCK)
    scrubd.run("verify", disk.path)
    assert scrubd.disk()["unacknowledged"]["corrupt"] == 1
    forks.run(Mender(disk, scrubd).argv("--at", MIB, "--yes"))
    assert disk.peek(0, 2 * MIB) == sound[: 2 * MIB]
