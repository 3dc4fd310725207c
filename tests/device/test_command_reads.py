"""Every command keeps off traps, stays within give_up_after, and owns up to its failed reads."""

import json

from tests.conftest import soak_only
from tests.rigs.daemon import ONE_PASS
from tests.rigs.drives import POLLED
from tests.rigs.mending import MIB, sick_fixture  # noqa: F401
from tests.rigs.sick import places

GIVE_UP_AFTER = 256


def failures(disk):
    return len(disk.failed_reads())


def test_scan_reports_a_known_trap_and_reads_it_only_when_told_to(rig, daemon):
    disk = rig(8 * MIB, seed=None)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1)
    scrubd.run("pause")
    trap = {"extent": [5 * MIB, 6 * MIB], "exact": False, "trap": True, "found_unix_s": 0}
    found = [trap | {"status": "unreadable", "source": "read"}]
    scrubd.ask("found", disk=scrubd.disk()["id"], findings=found)
    scrubd.stop()

    def scan(*words):
        disk.clear_log()
        done = scrubd.run("scan", disk.path, "--json", *words)
        touched = any(at < 6 * MIB and at + size > 5 * MIB for at, size in disk.read_ranges())
        return done.returncode, places(json.loads(done.stdout)["disks"][0]["traps"]), touched

    assert scan() == (3, [(5 * MIB, MIB)], False)
    assert scan("--end", str(4 * MIB)) == (0, [], False)
    assert scan("--read-traps") == (0, [], True)


def test_a_dead_mib_is_given_up_and_restored_within_the_allowance(sick):
    host = sick()
    start = host.sector_of("large", MIB)
    host.unmount()
    host.find(start, length=MIB)
    host.scrubd.stop()
    for mode in (("--zero", "--lose-data"), ("--from", host.backups / "large")):
        host.disk.clear_log()
        plan = host.mend(*mode, "--dry-run")
        assert (plan.returncode, "planned" in plan.stdout) == (0, True), plan.stdout + plan.stderr
        assert 1 <= failures(host.disk) <= 3
        assert ("--keep-going" in plan.stdout) == ("--zero" in mode)

    host.disk.clear_log()
    island = host.disk.peek(at := start + MIB // 2 - 5 * 512, 30 * 512)
    host.disk.heal(at, len(island))
    done = host.mend("--zero", "--lose-data", "--yes")
    assert (done.returncode, host.disk.failing()) == (3, []), done.stdout + done.stderr
    assert failures(host.disk) < GIVE_UP_AFTER
    assert host.disk.peek(at, len(island)) == island
    assert host.restore("large").returncode == 0
    host.assert_files_are_whole()


@soak_only
def test_a_run_that_reaches_the_allowance_stops_and_the_next_goes_on(sick):
    host = sick()
    start = host.sector_of("large", MIB)
    host.unmount()
    host.find(start, length=MIB)
    host.scrubd.stop()
    host.scrubd.configure(policy=ONE_PASS | {"give_up_after": 24})
    first = host.restore("large")
    assert (first.returncode, "run this again" in " ".join(first.stdout.split())) == (1, True)
    assert failures(host.disk) <= 24
    assert {status for _, status in host.listed()} == {"healed", "unreadable"}
    assert host.restore("large", "--keep-going").returncode == 0
    host.assert_files_are_whole()


def test_failed_reads_with_the_daemon_down_do_not_condemn_the_disk(rig, daemon, fake_smartctl):
    disk = rig(8 * MIB, seed=None)
    drive = fake_smartctl.add(disk.path)
    scrubd = daemon(disk, policy=ONE_PASS | POLLED)
    scrubd.wait(lambda: scrubd.disk()["smart"] and scrubd.disk()["passes"])
    scrubd.run("pause")
    scrubd.stop()
    disk.fail(MIB, 8192)
    assert scrubd.run("scan", disk.path).returncode == 3
    drive.set(attributes={187: (count := failures(disk))})
    scrubd.start()
    scrubd.run("resume")
    scrubd.wait(lambda: scrubd.disk()["smart"]["reported_uncorrectable"] == count)
    assert places(scrubd.ask("errors")["errors"]) == [(MIB, 8192)]
    assert (scrubd.events("smart"), scrubd.disk()["health"]["level"]) == ([], "watch")
