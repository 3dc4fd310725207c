"""Damage to the state costs only the rows that it hits, and is a fault until it is acknowledged."""

import json

import pytest

from tests.device.test_state_faults import execute
from tests.rigs.coverage import MIB, wait_for_errors
from tests.rigs.daemon import ONE_PASS

BAD = [(number * MIB, 512) for number in (1, 2, 3)]
SPOIL = "UPDATE {} SET json = json || ' ' WHERE {}"


def assert_fault(scrubd, holds):
    nagios, status = scrubd.run("status", "--nagios"), scrubd.run("status")
    assert ("state file was damaged" in nagios.stdout, nagios.returncode) == (holds, int(holds))
    assert ("errors --ack" in status.stderr, status.returncode) == (holds, 3 * holds)
    assert scrubd.metric("scrubd_fault", part="state") == holds


def stopped_with_findings(rig, daemon):
    disk = rig(4 * MIB)
    for sector in BAD:
        disk.fail(*sector)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1)
    wait_for_errors(scrubd, BAD)
    scrubd.ask("ack")
    scrubd.ask("pause")
    scrubd.stop()
    return disk, scrubd


def test_a_damaged_finding_is_a_fault_across_restarts_and_the_others_are_kept(rig, daemon):
    _, scrubd = stopped_with_findings(rig, daemon)
    execute(scrubd, SPOIL.format("items", f"kind = 'findings' AND json LIKE '%[{2 * MIB},%'"))
    down = scrubd.run("status")
    assert (down.returncode, "damaged" in down.stderr) == (1, True)

    assert scrubd.start().errors() == [BAD[0], BAD[2]]
    [event] = scrubd.wait(lambda: scrubd.events("state"), "the event")
    assert "damaged" in event["message"]
    assert "was lost" in " ".join(scrubd.disk()["health"]["reasons"])
    scrubd.stop()
    assert "errors --ack" in scrubd.run("status").stderr
    assert_fault(scrubd.start(), True)
    [shown] = json.loads(scrubd.run("status", scrubd.disk()["id"], "--json").stdout)["disks"]
    assert len(shown["pass_history"]) == 1

    assert "the state: acknowledged" in scrubd.run("errors", "--ack").stderr
    assert_fault(scrubd, False)
    assert "was lost" not in " ".join(scrubd.disk()["health"]["reasons"])
    scrubd.ask("resume")
    scrubd.ask("now")
    wait_for_errors(scrubd, BAD)


@pytest.mark.parametrize(("table", "kind"), [("documents", "disk"), ("history", "pass")])
def test_other_rows_cost_no_finding_and_can_be_acknowledged_offline(rig, daemon, table, kind):
    disk, scrubd = stopped_with_findings(rig, daemon)
    execute(scrubd, SPOIL.format(table, f"kind = '{kind}'"))
    scrubd.start().wait_for(passes=1, size_bytes=disk.size_bytes)
    errors = scrubd.ask("errors")["errors"]
    assert (scrubd.errors(), {error["acknowledged"] for error in errors}) == (BAD, {True})
    assert scrubd.metric("scrubd_fault", part="state") == 1
    scrubd.stop()
    assert scrubd.run("errors", "--ack").returncode == 0
    assert scrubd.start().metric("scrubd_fault", part="state") == 0
    assert len(list(scrubd.state_dir.glob("state.db.damaged-*.acknowledged"))) == 1
