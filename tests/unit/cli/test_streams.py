"""Commands whose standard streams are closed, full, or read by nobody."""

import os
import pty
import subprocess

import pytest

from tests.rigs.command import SCRUBD, scrubd
from tests.rigs.daemon import Daemon

DAMAGE = ["signatures", "verify", "disk.img", "disk.sig"]
VERDICTS = {
    "nothing wrong": (["scan", "disk.img"], 0),
    "a table": (["plan"], 0),
    "help": (["scan", "--help"], 0),
    "no daemon": (["status"], 1),
    "wrong usage": (["scan", "--nonsense"], 2),
    "damage": (DAMAGE, 3),
    "damage, as JSON": ([*DAMAGE, "--json"], 3),
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a command beside an image that has changed since it was signed."""
    folder = tmp_path_factory.mktemp("io")
    image = folder / "disk.img"
    image.write_bytes(bytes(8192))
    config = Daemon(folder, image).config_path
    made = scrubd("signatures", "make", image, "-o", folder / "disk.sig", "-c", config)
    assert made.returncode == 0
    image.write_bytes(b"changed".ljust(8192))

    def run(arguments, redirection="", **streams):
        argv = ["sh", "-c", f'exec "$@" {redirection}', "sh", *SCRUBD, *arguments, "-c", config]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
        return subprocess.run(argv, cwd=folder, text=True, timeout=120, **streams)

    return run


@pytest.fixture
def abandoned(request):
    """The writing end of a pipe, or a terminal, whose other end is closed."""
    reader, writer = getattr(request, "param", os.pipe)()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize(("arguments", "exit_code"), VERDICTS.values(), ids=VERDICTS)
def test_a_command_keeps_its_exit_code_when_its_reader_has_gone(
    run, abandoned, arguments, exit_code
):
    assert run(arguments, stdout=abandoned, stderr=abandoned).returncode == exit_code


@pytest.mark.parametrize("abandoned", [os.pipe, pty.openpty], indirect=True)
def test_a_reader_that_has_gone_draws_no_message(run, abandoned):
    result = run(DAMAGE, stdout=abandoned)
    assert (result.returncode, result.stderr) == (3, "")


@pytest.mark.parametrize("redirection", ["<&-", ">&-", "2>&-", "<&- >&- 2>&-"])
def test_a_command_keeps_its_exit_code_with_a_stream_closed(run, redirection):
    result = run(DAMAGE, redirection)
    assert (result.returncode, result.stderr) == (3, "")


def test_status_with_its_output_closed_still_says_what_is_wrong(run):
    result = run(["status"], ">&-")
    assert result.returncode == 1
    assert "not running" in result.stderr and "Traceback" not in result.stderr


def test_a_watch_ends_when_its_reader_has_gone(run, abandoned):
    assert run(["status", "--watch"], stdout=abandoned).returncode == 0


@pytest.mark.parametrize("arguments", [["plan"], DAMAGE, ["status", "--watch"]], ids=" ".join)
def test_output_that_cannot_be_written_is_a_failure(run, arguments):
    result = run(arguments, ">/dev/full")
    assert result.returncode == 1
    assert "error: cannot write to standard output: no space left" in result.stderr


def test_a_message_that_cannot_be_written_leaves_the_exit_code_of_its_error(run):
    assert run(["scan", "--nonsense"], "2>/dev/full").returncode == 2


def test_the_daemon_runs_with_its_streams_closed_and_no_file_takes_their_place(tmp_path):
    daemon = Daemon(tmp_path)
    try:
        daemon.start(prefix=["sh", "-c", 'exec "$@" <&- >&- 2>&-', "sh"])
        links = [os.readlink(f"/proc/{daemon.process.pid}/fd/{fd}") for fd in range(3)]
    finally:
        daemon.process.terminate()
    assert daemon.process.wait(20) == 0
    assert links == [os.devnull] * 3
