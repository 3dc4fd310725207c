"""Starts scrubd's programs quickly, as forks of a server that has imported them.

Starting Python and importing scrubd takes longer than most commands do. The server has one thread
and runs nothing itself, so each fork begins as clean as a new process, with its own streams,
environment and exit code. What a fork starts with `python -m` is a fork of the server too. But
each has all modules loaded, and is no child of whoever asked for it. A test of imports, of memory
or of a tree of processes therefore takes the fixture `real_processes`.
"""

import atexit
import ctypes
import gc
import importlib
import json
import math
import os
import pkgutil
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import suppress
from functools import cache
from pathlib import Path

enabled = False  # the tests turn it on; the demo and the benchmarks run real processes

_NOT_IMPORTED = ("__main__", "apprise", "model", "risk", "simulate", "tune")
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_")
_OPTIONS = {"stdin", "stdout", "stderr", "cwd", "text"}
_OPTIONS_OF_CHILD = {*_OPTIONS, "env", "bufsize", "start_new_session", "process_group"}
# The server imports nothing from `tests`, since an old release has its own.
_THIS_CHECKOUT = {"PYTHONPATH": str(Path(__file__).resolve().parents[2])}
_REQUEST_BYTES_MAX = 1 << 20
_HEARING_S = 0.02
_Popen = subprocess.Popen
_served = [os.environ | _THIS_CHECKOUT]
_starting = threading.Lock()


def serve_also(env):
    """Give the programs with these additions to their environment a server of their own."""
    _served.append(_served[0] | env)


def start(argv, env=None, **options):
    """Return a Popen: of a fork where that makes no difference, and otherwise of a new process."""
    env = dict(os.environ if env is None else env)
    if enabled and list(argv[:2]) == [sys.executable, "-m"] and options.keys() <= _OPTIONS:
        for number, served in enumerate(_served):
            if _start_settings(env) == _start_settings(served):
                with _starting:
                    address = _server(number)
                return _Fork(address, argv, env, **options)
    return _Popen(argv, env=env, **options)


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
    return _THIS_CHECKOUT | settings


class _Fork(_Popen):
    """On its connection to the server, it hears first the fork's pid, and later its exit code."""

    def __init__(self, address, argv, env, cwd=".", **options):
        self._address, self._hearing = address, threading.Lock()
        self._request = {
            "argv": list(map(os.fsdecode, argv)),
            "env": {name: os.fsdecode(value) for name, value in env.items()},
            "folder": os.path.abspath(cwd),
            "parent": os.getpid(),
            "own_session": options.get("start_new_session"),
            "group": options.get("process_group"),
        }
        super().__init__(argv, **options)

    def _execute_child(self, *arguments):
        pipe_ends = arguments[10:16]
        stdin, _, _, stdout, _, stderr = pipe_ends
        streams = [own if fd == -1 else fd for own, fd in enumerate((stdin, stdout, stderr))]
        self._news = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._news.connect(self._address)
        socket.send_fds(self._news, [json.dumps(self._request).encode()], streams)
        self._close_pipe_fds(*pipe_ends)
        self.pid = int(self._news.recv(16))

    def poll(self):
        return self._hear(0)

    def wait(self, timeout=None):
        deadline_s = time.monotonic() + (math.inf if timeout is None else timeout)
        while self._hear(_HEARING_S) is None:
            if time.monotonic() > deadline_s:
                raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def _hear(self, wait_s):
        if self._hearing.acquire(timeout=wait_s):
            try:
                if self.returncode is None and _is_readable(self._news, wait_s):
                    with self._news:
                        self.returncode = int(self._news.recv(16))
            finally:
                self._hearing.release()
        return self.returncode


def _is_readable(connection, wait_s):
    poller = select.poll()
    poller.register(connection, select.POLLIN)
    return bool(poller.poll(wait_s * 1000))


class _PopenInFork(_Popen):
    """Starts the modules that the server has loaded as further forks of it."""

    address = None

    def __new__(cls, argv, **options):
        is_module = list(argv[:3]) == [sys.executable, "-P", "-m"] and argv[3] in sys.modules
        if is_module and options.keys() <= _OPTIONS_OF_CHILD:
            return _Fork(cls.address, argv, **options)
        return super().__new__(cls)


@cache
def _server(number):
    """Return the address of a server, which ends when this process does."""
    address = f"{tempfile.mkdtemp(prefix='scrubd-forks-')}/socket"
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen()
        room = " " * 200  # for the command line of a fork
        argv = [sys.executable, "-P", __file__, str(listener.fileno()), room]
        server = _Popen(
            argv, stdin=subprocess.PIPE, env=_served[number], pass_fds=[listener.fileno()]
        )
    atexit.register(server.communicate)
    return address


def import_all(name="scrubd"):
    for module in pkgutil.iter_modules(getattr(importlib.import_module(name), "__path__", [])):
        if not any(word in module.name for word in _NOT_IMPORTED):
            import_all(f"{name}.{module.name}")


def _serve(listener):
    import_all()
    _PopenInFork.address = listener.getsockname()
    subprocess.Popen = _PopenInFork
    gc.freeze()  # or the first collection in each fork would copy all of the memory
    woken, waker = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(waker)
    for number in (signal.SIGCHLD, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    news_by_pid = {}
    while sys.stdin not in (ready := select.select([sys.stdin, listener, woken], [], [])[0]):
        if woken in ready:
            os.read(woken, 4096)
            _tell_of_ends(news_by_pid)
            continue
        news, _ = listener.accept()
        request, streams, _, _ = socket.recv_fds(news, _REQUEST_BYTES_MAX, 3)
        if not request:  # whoever asked has been killed
            news.close()
            continue
        if (pid := os.fork()) == 0:
            _be_fork(streams, news, **json.loads(request))
        news_by_pid[pid] = news
        for stream in streams:
            os.close(stream)
    shutil.rmtree(os.path.dirname(listener.getsockname()))


def _tell_of_ends(news_by_pid):
    while news_by_pid and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        pid, status = ended
        with news_by_pid.pop(pid) as news, suppress(ConnectionError):
            news.send(b"%d" % os.waitstatus_to_exitcode(status))


def _be_fork(streams, news, argv, env, folder, parent, own_session, group):
    def prepare():
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        reset_signals()
        _show_as(argv)
        if own_session:
            os.setsid()
        elif group is not None:
            os.setpgid(0, group)
        os.getppid = lambda: parent if os.path.exists(f"/proc/{parent}") else 1
        with suppress(ConnectionError):
            news.send(b"%d" % os.getpid())  # from now on, the parent may send signals
        os.chdir(folder)
        begin_afresh(env)

    module, *words = argv[argv.index("-m") + 1 :]
    become(module, words, prepare)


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
    _serve(socket.socket(fileno=int(sys.argv[1])))
