"""What commands say and do with no service running is true at that moment."""

import json
import os
import sys

from scrubd.config.load import load_config
from scrubd.core.units import MIB
from scrubd.host import verify as verifying
from scrubd.host.access import open_host
from scrubd.store.parity_links import remember_parity
from tests.device.test_partition_names import parted, touched  # noqa: F401
from tests.device.test_verify import held_verify  # noqa: F401
from tests.rigs.mending import sick_fixture  # noqa: F401
from tests.rigs.wait import wait_until


def shown(scrubd, command, *words):
    return json.loads(scrubd.run(command, "--json", *words).stdout)


def test_a_drive_takes_over_the_trap_of_its_partition_once(parted):  # noqa: F811
    disk, parts, scrubd = parted
    part_id = shown(scrubd, "verify", parts[2])["disks"][0]["disk"]
    scrubd.stop()
    trap = {"extent": [2 * MIB, 3 * MIB], "exact": False, "trap": True, "found_unix_s": 0}
    with open_host(load_config(str(scrubd.config_path))) as host:
        host.order("found", part_id, findings=[trap | {"status": "unreadable", "source": "read"}])
    disk.clear_log()
    assert scrubd.run("verify", disk.path).returncode == 3
    assert touched(disk, 12 * MIB) and not touched(disk, 13 * MIB)

    scrubd.start()
    assert scrubd.run("errors", "--recheck").returncode == 0
    scrubd.reload()
    assert [(e["offset_bytes"], e["status"]) for e in shown(scrubd, "errors")["errors"]] == [
        (13 * MIB, "healed")
    ]


def test_no_advice_names_a_renamed_file_or_a_deleted_parity_file(sick, tmp_path):
    host = sick()
    host.find(host.sector_of("large", MIB))
    scrubd, path, parity = host.scrubd, host.mount / "large", tmp_path / "parity"
    parity.touch()
    remember_parity(str(scrubd.state_dir), scrubd.disk()["id"], str(parity), 2**31)
    scrubd.stop()
    assert f"--file {path} " in scrubd.run("errors").stdout

    path.rename(host.mount / "other")
    for command in ("errors", "status"):
        said = " ".join(scrubd.run(command).stdout.split())
        assert "--file" not in said and "file that was called" in said

    assert "--parity" in host.mend("--zero", "--lose-data", "--dry-run").stdout
    parity.unlink()
    plan = host.mend("--zero", "--lose-data", "--dry-run")
    assert (plan.returncode, "--parity" in plan.stdout + plan.stderr) == (0, False)


def test_a_killed_verify_is_not_shown_as_reading(rig, daemon, held_verify):  # noqa: F811
    disk = rig(4 * MIB)
    scrubd = daemon(disk, start=False)
    disk.fail(0, 512)  # a finding has the state saved at once
    process = held_verify(scrubd, disk, 2 * MIB)

    def states():
        return [one["state"] for one in shown(scrubd, "status")["disks"]]

    wait_until(lambda: states() == ["reading"])
    process.kill()
    process.wait()
    assert states() == ["resting"]
    disk.release()


def test_verify_waits_for_its_own_daemon_while_that_lives(rig, daemon, monkeypatch):
    disk, scrubd = rig(MIB), daemon(start=False)
    late = "import runpy, time; time.sleep(0.5); runpy.run_module({!r}, run_name='__main__')"
    monkeypatch.setattr(verifying, "_START_S_MAX", 0.2)
    monkeypatch.setattr(
        verifying, "module_argv", lambda name: [sys.executable, "-c", late.format(name)]
    )
    with open_host(load_config(os.fspath(scrubd.config_path))) as host:
        [target] = targets = verifying.find_targets(host, [disk.path], erased=False)
        verifying.verify_all(host, targets, lambda *_: int, print, lambda: False)
        assert (target.error, target.outcome().result.done_bytes) == (None, MIB)
