"""Starts scrubd's programs quickly, as forks of a server that has imported them.

Starting Python and importing scrubd takes longer than most commands do. The server has one thread
and runs nothing itself, so each fork begins as clean as a new process, with its own streams,
environment and exit code. But it has all modules loaded, and is no child of the test. A test of
imports or memory therefore takes the fixture `real_processes`.
"""

import atexit
import ctypes
import gc
import importlib
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cache
from pathlib import Path

from tests.rigs.needs import REPOSITORY

enabled = False  # the tests turn it on; the demo and the benchmarks run real processes

_NOT_IMPORTED = ("__main__", "apprise", "model", "risk", "simulate", "tune")
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_")
_OPTIONS = {"stdin", "stdout", "stderr", "cwd", "text"}
_SERVER_ENV = os.environ | {"PYTHONPATH": str(REPOSITORY)}
_REQUEST_BYTES_MAX = 1 << 20
_asking = threading.Lock()


def start(argv, env=None, **options):
    """Return a Popen: of a fork where that makes no difference, and otherwise of a new process."""
    env = dict(os.environ if env is None else env)
    may_fork = (
        enabled
        and list(argv[:2]) == [sys.executable, "-m"]
        and options.keys() <= _OPTIONS
        and _start_settings(env) == _start_settings(_SERVER_ENV)
    )
    return (_Fork if may_fork else subprocess.Popen)(argv, env=env, **options)


def run(argv, answer=None, timeout_s=None, **options):
    """Return the completed process, with text output."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    if answer is not None:
        pipes["stdin"] = subprocess.PIPE
    with start(argv, text=True, **pipes, **options) as process:
        try:
            output = process.communicate(answer, timeout_s)
        except BaseException:
            process.kill()
            raise
    return subprocess.CompletedProcess(argv, process.returncode, *output)


def _start_settings(env):
    settings = {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}
    return {"PYTHONPATH": str(REPOSITORY)} | settings


class _Fork(subprocess.Popen):
    """On a socket of its own, it hears first the fork's pid, and later its exit code."""

    def __init__(self, argv, env, cwd=".", **options):
        words = list(map(os.fsdecode, argv[2:]))
        env = {name: os.fsdecode(value) for name, value in env.items()}
        self._request = json.dumps([words, env, os.path.abspath(cwd)]).encode()
        self._hearing = threading.Lock()
        super().__init__(argv, **options)

    def _execute_child(self, *arguments):
        pipe_ends = arguments[10:16]
        stdin, _, _, stdout, _, stderr = pipe_ends
        streams = [own if fd == -1 else fd for own, fd in enumerate((stdin, stdout, stderr))]
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, _asking:
            socket.send_fds(_server(), [self._request], [*streams, theirs.fileno()])
        self._close_pipe_fds(*pipe_ends)
        self.pid = int(self._news.recv(16))

    def poll(self):
        with self._hearing:
            if self.returncode is None and _is_readable(self._news):
                with self._news:
                    self.returncode = int(self._news.recv(16))
        return self.returncode

    def wait(self, timeout=None):
        began_s = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() > began_s + timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.005)
        return self.returncode


def _is_readable(connection):
    poller = select.poll()
    poller.register(connection, select.POLLIN)
    return bool(poller.poll(0))


@cache
def _server():
    """Return the socket to this process's server, which ends when that is closed."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        argv = [sys.executable, "-m", __name__, " " * 200]  # room for the command line of a fork
        server = subprocess.Popen(argv, stdin=theirs, cwd=REPOSITORY, env=_SERVER_ENV)
    atexit.register(server.wait)
    atexit.register(server.terminate)
    return ours


def import_all(name="scrubd"):
    for module in pkgutil.iter_modules(getattr(importlib.import_module(name), "__path__", [])):
        if not any(word in module.name for word in _NOT_IMPORTED):
            import_all(f"{name}.{module.name}")


def _serve():
    import_all()
    gc.freeze()  # or the first collection in each fork would copy all of the memory
    requests = socket.socket(fileno=os.dup(0))
    woken, waker = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(waker)
    for number in (signal.SIGCHLD, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    news_by_pid = {}
    while True:
        if woken in select.select([requests, woken], [], [])[0]:
            os.read(woken, 4096)
            _tell_of_ends(news_by_pid)
            continue
        request, descriptors, _, _ = socket.recv_fds(requests, _REQUEST_BYTES_MAX, 4)
        if not request:
            return
        *streams, news = descriptors
        if (pid := os.fork()) == 0:
            _be_fork(*json.loads(request), streams, news)
        news_by_pid[pid] = news
        for stream in streams:
            os.close(stream)


def _tell_of_ends(news_by_pid):
    while news_by_pid and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        pid, status = ended
        with socket.socket(fileno=news_by_pid.pop(pid)) as news, suppress(ConnectionError):
            news.send(b"%d" % os.waitstatus_to_exitcode(status))


def _be_fork(words, env, folder, streams, news):
    def prepare():
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        reset_signals()
        _show_as([sys.executable, "-m", *words])
        os.write(news, b"%d" % os.getpid())  # from now on, the test may send signals
        os.chdir(folder)
        begin_afresh(env)

    become(words[0], words[1:], prepare)


def _show_as(argv):
    """Replace the command line in /proc, by which scrubd knows its own processes."""
    start, end = map(int, Path("/proc/self/stat").read_text().rpartition(")")[2].split()[45:47])
    line = b"\0".join(map(os.fsencode, argv))[: end - start - 1]
    ctypes.memmove(start, line.ljust(end - start, b"\0"), end - start)


def become(module, words, prepare):
    """In a fork, do as `python -m` does, and end the process."""
    exit_code = 1
    try:
        prepare()
        sys.argv = [module, *map(str, words)]
        if not hasattr(sys.modules.get(module), "__path__"):
            sys.modules.pop(module, None)
        runpy.run_module(module, run_name="__main__", alter_sys=True)
        exit_code = 0
    except SystemExit as ending:
        if isinstance(ending.code, str):
            print(ending.code, file=sys.stderr)
        else:
            exit_code = ending.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        try:
            for thread in threading.enumerate():
                if not thread.daemon and thread is not threading.current_thread():
                    thread.join()
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(exit_code)


def reset_signals():
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)


def begin_afresh(env):
    """Drop the descriptors, the environment and the streams, as an exec would."""
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))
    if env is not None:
        wanted = dict(env)
        os.environ.clear()
        os.environ.update(wanted)
        time.tzset()
    never_freed.extend((sys.stdin, sys.stdout, sys.stderr))
    sys.stdin = sys.__stdin__ = os.fdopen(0, errors=sys.stdin.errors, closefd=False)
    sys.stdout = sys.__stdout__ = os.fdopen(1, "w", errors=sys.stdout.errors, closefd=False)
    sys.stderr = sys.__stderr__ = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)


never_freed = []  # the parent's: a stream would write what it holds, and a buffer unmap memory

if __name__ == "__main__":
    _serve()
