"""A real daemon with drop-ins, checked by a user who has no rights."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor, wait

from scrubd.core.units import MIB
from tests.rigs.daemon import ONE_PASS


def test_any_user_can_check_a_disk_named_in_a_drop_in_and_change_nothing(rig, daemon):
    disk = rig(4 * MIB)
    disk.fail(MIB, 512)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.folder.parent.chmod(0o755)
    (folder := scrubd.folder / "scrubd.d").mkdir()
    (drop_in := folder / "secret.yaml").write_text(f"disks: [{{match: {disk.path}, name: bay 3}}]")
    drop_in.chmod(0o600)
    scrubd.reload()
    assert str(drop_in) in scrubd.log()
    assert scrubd.wait_for(passes=1)["name"] == "bay 3"

    result = scrubd.run("status", "--nagios", "bay 3", user="nobody")
    assert result.stdout.startswith(f"SCRUBD CRITICAL - bay 3 ({disk.path}): 1 new unreadable")
    assert result.returncode == 2
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(f"{scrubd.socket_path}.ro")
        connection.sendall(b'{"command": "pause"}\n')
        assert connection.recv(9) == b'{"disks":'
    assert scrubd.disk()["state"] != "paused"

    os.mkfifo(pipe := folder / "pipe.yaml", 0o600)
    scrubd.process.send_signal(signal.SIGHUP)
    with open(pipe, "w"):  # the main thread now waits for the end of this file
        result = scrubd.run("status", "--nagios", user="nobody")
    assert (result.returncode, "the daemon hangs" in result.stdout) == (3, True)


def test_reloads_in_quick_succession_are_no_hang(rig, daemon):
    scrubd = daemon(rig(MIB))
    with ThreadPoolExecutor(1) as pool:
        check = pool.submit(scrubd.run, "status", "--nagios")
        while wait([check], timeout=0.05).not_done:
            scrubd.process.send_signal(signal.SIGHUP)
    assert check.result().stdout.startswith("SCRUBD OK")
