"""`scrubd risk` against a real daemon, which scrubs image files that a fake smartctl describes."""

import json

import pytest

from scrubd.units import MIB
from tests.rigs.daemon import ONE_PASS, Daemon


def test_risk_ranks_the_daemons_disks_and_still_does_once_it_is_down(tmp_path, fake_smartctl):
    sound, warned = (tmp_path / name for name in ("sound.img", "warned.img"))
    for image, attributes in ((sound, {}), (warned, {5: 8})):
        image.write_bytes(bytes(MIB))
        fake_smartctl.add(str(image), power_on_hours=17520, attributes=attributes)
    policy = ONE_PASS | {"smart_type": "sat", "sleeps": False}
    with Daemon(tmp_path / "daemon", sound, warned, policy=policy) as daemon:
        daemon.wait(lambda: all(disk["passes"] and disk["smart"] for disk in daemon.disks()))
        live = json.loads(daemon.run("risk", "--json").stdout)
        daemon.stop()
        down = daemon.run("risk", "--plot", tmp_path / "host.png", env={"COLUMNS": "250"})

    assert [disk["device"] for disk in live["disks"]] == [str(warned), str(sound)]
    failures = [disk["failure_probability"] for disk in live["disks"]]
    assert failures == pytest.approx([1 - 0.4417, 1 - 0.9215], abs=1e-4)
    assert all(0 <= disk["unread_hours"] < 1 for disk in live["disks"])
    assert (down.returncode, "the daemon is not running" in down.stderr) == (0, True)
    assert all(text in down.stdout for text in ("55.8%", "7.85%", "reallocated", "under 0.01%"))
    assert (tmp_path / "host.png").read_bytes().startswith(b"\x89PNG")


def test_where_the_daemon_never_ran_risk_says_so_and_leaves_no_state(tmp_path):
    daemon = Daemon(tmp_path)
    result = daemon.run("risk host", "--afr", "1%")
    assert (result.returncode, result.stdout) == (1, "")
    assert "systemctl start scrubd" in result.stderr
    assert not daemon.state_dir.exists()
