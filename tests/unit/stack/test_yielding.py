"""A search that waits for its disks, and the tools that it stops meanwhile."""

import subprocess
import sys
import time

import psutil
import pytest

from scrubd.config.settings import Policy
from scrubd.core.ranges import Extent
from scrubd.linux.tools import run_tool
from scrubd.stack.location import locate
from scrubd.stack.queries import TimeLimit, ask
from scrubd.stack.yielding import BusyError, SearchGate
from tests.rigs.wait import wait_until

DIES_WITH_A_STOPPED_TOOL = """
import os, signal
from scrubd.linux.tools import run_tool

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # as under the daemon, even if the tests run by nohup

def stop_and_die(tool):
    print(tool, flush=True)
    os.killpg(tool, signal.SIGSTOP)
    os.waitpid(tool, os.WUNTRACED)
    os.kill(os.getpid(), signal.SIGKILL)

run_tool(["sleep", "600"], timeout_s=60, give_way=stop_and_die)
"""


@pytest.fixture
def closed_gate(tmp_path):
    """Of a disk whose use the kernel does not count, so that it is never known to be idle."""
    (tmp_path / "queue").mkdir()
    (tmp_path / "queue/iostats").write_text("0")
    return SearchGate([str(tmp_path)], [], Policy(busy_share=0), wait_s_max=0.05)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_search_that_never_gets_its_turn_gives_no_answer(closed_gate, tmp_path):
    (image := tmp_path / "image").write_bytes(bytes(65536))
    with pytest.raises(BusyError):
        locate(str(image), [Extent(0, 512)], give_way=closed_gate.give_way)


def test_giving_up_leaves_no_stopped_tool(closed_gate):
    tools = []

    def give_way(tool):
        tools.append(tool)
        return closed_gate.give_way(tool)

    with pytest.raises(BusyError):
        run_tool(["sleep", "600"], timeout_s=60, give_way=give_way)
    wait_until(lambda: is_gone(tools[0]))


def test_a_search_that_is_killed_leaves_no_stopped_tool():
    argv = [sys.executable, "-c", DIES_WITH_A_STOPPED_TOOL]
    tool = int(subprocess.run(argv, capture_output=True, start_new_session=True).stdout)
    wait_until(lambda: is_gone(tool))


def test_waiting_does_not_count_against_the_time_limit(monkeypatch):
    waited_s, clock = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(waited_s))

    def give_way(tool):
        waited_s.append(1000)
        return 1000

    assert ask(["sleep", "0.05"], limit := TimeLimit(60, give_way)).exit_code == 0
    assert limit.check() > 0
