"""Most tests run forks that have all modules loaded, which could hide a fault in the imports."""

import signal

import psutil
import pytest

from scrubd.cli.main import COMMANDS
from tests.rigs import forks
from tests.rigs.command import scrubd
from tests.rigs.daemon import Daemon


@pytest.mark.usefixtures("real_processes")
@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_loads_in_a_new_process(command):
    result = scrubd(command, "--help")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith(f"Usage: scrubd {command}")


def test_a_fork_ends_as_a_new_process_does(tmp_path, monkeypatch):
    (tmp_path / "bad.yaml").write_text("größe: 1")
    seen = []
    for enabled in (True, False):
        monkeypatch.setattr(forks, "enabled", enabled)
        result = scrubd("check-config", "-c", "bad.yaml", cwd=tmp_path)
        with Daemon(tmp_path) as daemon:
            assert psutil.Process(daemon.process.pid).cmdline()[1:4] == ["-m", "scrubd", "run"]
            killed = daemon.stop(signal.SIGKILL)
        seen.append((result.returncode, result.stdout, result.stderr, killed))
    assert seen[0] == seen[1]
    assert (seen[0][0], seen[0][-1]) == (78, -signal.SIGKILL)
