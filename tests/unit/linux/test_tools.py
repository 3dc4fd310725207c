import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from scrubd.linux import tools
from scrubd.linux.tools import ToolError, ToolResult, find_tool, run_tool
from tests.rigs.wait import wait_until


def sh(script, **options):
    return run_tool(["sh", "-c", script], **{"timeout_s": 60, **options})


def is_dead(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_exit_code_and_both_outputs_are_the_result():
    assert sh("printf out; printf err >&2; exit 7") == ToolResult(7, b"out", b"err")


def test_arguments_meet_no_shell():
    assert run_tool(["echo", "$HOME; *"], timeout_s=60).stdout == b"$HOME; *\n"


def test_input_larger_than_a_pipe_arrives_whole_and_need_not_be_read():
    data = os.urandom(1 << 20)
    assert sh("cat", stdin=data).stdout == data
    assert sh("cat /dev/stdin", stdin=data).stdout == data
    assert sh("exit 0", stdin=data).exit_code == 0


def test_input_arrives_whole_though_the_caller_is_killed_before_it_is_read(tmp_path):
    caller = (
        "import sys; from scrubd.linux.tools import run_tool;"
        "run_tool(['sh', '-c', sys.argv[1]], timeout_s=60, stdin=bytes(1 << 20))"
    )
    script = f"kill -9 $PPID; cd {tmp_path}; cat >part; mv part input"
    assert subprocess.run([sys.executable, "-c", caller, script]).returncode == -signal.SIGKILL
    wait_until((tmp_path / "input").exists)
    assert (tmp_path / "input").stat().st_size == 1 << 20


def test_the_locale_is_plain_and_systemd_is_out_of_reach(monkeypatch):
    for name in ("NOTIFY_SOCKET", "WATCHDOG_USEC", "LC_ALL"):
        monkeypatch.setenv(name, "POSIX")
    script = 'echo "$LC_ALL,$NOTIFY_SOCKET,$WATCHDOG_USEC,$EXTRA"'
    assert sh(script, env_extra={"EXTRA": "x"}).stdout == b"C,,,x\n"
    assert sh(script, plain_locale=False).stdout == b"POSIX,,,\n"


def test_a_tool_is_found_in_sbin_when_path_lacks_it(tmp_path, monkeypatch):
    (tmp_path / "only-here").touch(0o755)
    assert find_tool("only-here") is None
    monkeypatch.setattr(tools, "SBIN_FOLDERS", (str(tmp_path),))
    assert find_tool("only-here") == str(tmp_path / "only-here")


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["no-such-tool"], "no-such-tool is not installed"),
        (["/"], "cannot start /: permission denied"),
        (["echo", "a\0b"], "cannot start echo"),
    ],
)
def test_a_tool_that_cannot_start_is_one_clear_error(argv, message):
    with pytest.raises(ToolError, match=message):
        run_tool(argv, timeout_s=60)


@pytest.mark.parametrize("script", ["yes", "yes >&2"])
def test_endless_output_is_cut_off(script):
    with pytest.raises(ToolError, match="more than 4 MiB"):
        sh(script)


@pytest.mark.parametrize("first", ["", "exec >&- 2>&-;"])
def test_a_timeout_kills_the_tool_and_its_children(tmp_path, first):
    note = tmp_path / "pid"
    for timeout_s in (0.2, 20):  # a loaded machine may not get as far as the note at first
        with pytest.raises(ToolError, match="did not finish"):
            sh(f"{first} sleep 600 & echo $! >{note}; wait", timeout_s=timeout_s)
        if note.exists() and note.read_text():
            break
    wait_until(lambda: is_dead(int(note.read_text())))


def test_a_background_job_that_holds_the_pipes_does_not_hold_the_caller():
    result = sh("sleep 600 & echo $!")
    os.kill(int(result.stdout), signal.SIGKILL)
    assert result.exit_code == 0


def test_a_tool_that_outlives_its_kill_is_left_behind_and_reaped_later(monkeypatch):
    spared = []
    monkeypatch.setattr(os, "killpg", lambda pid, _: spared.append(pid))
    with pytest.raises(ToolError) as raised:
        run_tool(["sleep", "600"], timeout_s=0.05)
    assert raised.value.still_running()
    os.kill(spared[0], signal.SIGKILL)
    wait_until(lambda: not raised.value.still_running())
    assert not psutil.pid_exists(spared[0])


def test_threads_get_their_own_output():
    words = [str(number).encode() for number in range(16)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda word: sh("cat", stdin=word).stdout, words)) == words
