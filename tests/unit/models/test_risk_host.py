"""`scrubd risk` against a real daemon, which scrubs image files that a fake smartctl describes."""

import json

from scrubd.core.units import MIB
from tests.rigs.daemon import ONE_PASS, Daemon


def test_risk_puts_a_dying_disk_before_an_old_one_and_still_does_once_the_daemon_is_down(
    tmp_path, fake_smartctl
):
    drives = {
        tmp_path / "sound.img": {},
        tmp_path / "old.img": {"attributes": {5: 1}, "power_on_hours": 70_000},
        tmp_path / "dying.img": {"attributes": {197: 624}, "healthy": False},
    }
    for image, settings in drives.items():
        image.write_bytes(bytes(MIB))
        fake_smartctl.add(str(image), **settings)
    policy = ONE_PASS | {"smart_type": "sat", "sleeps": False}
    (tmp_path / "numpy.py").write_text("raise ImportError")
    with Daemon(tmp_path / "daemon", *drives, policy=policy) as daemon:
        daemon.wait(lambda: all(disk["smart"] for disk in daemon.disks()))
        live = json.loads(daemon.run("risk", "--json", cwd=tmp_path).stdout)["disks"]
        daemon.stop()
        down = daemon.run("risk", "--plot", tmp_path / "host.png", env={"COLUMNS": "250"})

    assert [disk["device"] for disk in live] == [str(image) for image in reversed(drives)]
    assert [disk["health"]["level"] for disk in live] == ["urgent", "watch", "ok"]
    dying, old, sound = (disk["failure_probability"] for disk in live)
    assert dying > 0.5 > 0.2 > old > 0.05 > sound > 0.01
    assert (down.returncode, "the daemon is not running" in down.stderr) == (0, True)
    assert "It has 1 reallocated sector." in " ".join(down.stdout.split())
    assert (tmp_path / "host.png").read_bytes().startswith(b"\x89PNG")


def test_where_the_daemon_never_ran_risk_says_so_and_leaves_no_state(tmp_path):
    daemon = Daemon(tmp_path)
    result = daemon.run("risk host", "--afr", "1%")
    assert (result.returncode, result.stdout) == (1, "")
    assert "systemctl start scrubd" in result.stderr
    assert not daemon.state_dir.exists()
