"""Starts scrubd's programs quickly, and on a clock that a life can set.

A life starts some hundred processes, and importing scrubd in each would take most of its time. So
this process imports it once, and each program is a fork that runs the real entry point. The
children that scrubd itself starts with `python -m` are forked likewise.
"""

import ctypes
import faulthandler
import gc
import logging
import mmap
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

import crc32c  # noqa: F401  A fork made while another thread imports it could never do so.
import psutil

from tests.rigs import forks, old_version

PROGRAMS = {"scrubd": "scrubd", "scrubd-mend": "scrubd.mend"}
_Popen = subprocess.Popen
# How often the daemon looks for work. At its own pace, a life would spend most of its time waiting.
_POLLS = {"scrubd.daemon.main": "_TICK_S", "scrubd.daemon.locator": "_POLL_S"}
_POLL_S = 0.1
_STACKS, CRASHES = Path("/dev/stacks"), Path("/dev/crashes")  # in the /dev of the life
_cached = []  # before Python 3.12 each has a lock, which another thread may hold at a fork


class _Clocks(ctypes.Structure):
    _fields_ = (("wall_ahead_s", ctypes.c_double), ("booted_s", ctypes.c_double))


# In shared memory, so that a running daemon sees a change. The machine's clock is never set.
clocks = _Clocks.from_buffer(mmap.mmap(-1, ctypes.sizeof(_Clocks)))


def load(commit, folder):
    """Import this checkout's scrubd, or that of a commit, which is unpacked into `folder`."""
    if commit:
        old_version.install(commit, folder)
        sys.path.insert(0, str(folder))
        for name in [name for name in sys.modules if name.partition(".")[0] == "scrubd"]:
            del sys.modules[name]
    forks.import_all()
    assert not commit or sys.modules["scrubd"].__version__ == commit
    for module, name in _POLLS.items():
        setattr(sys.modules[module], name, _POLL_S)
    _cached.extend(one for one in gc.get_objects() if type(one) is cached_property)
    gc.freeze()  # or the first collection in each fork would copy all of the memory


def start(program, *words, **options):
    """Return the Popen of `scrubd` or `scrubd-mend`."""
    return _ForkingPopen([sys.executable, "-P", "-m", PROGRAMS[program], *words], **options)


def stacks_of(*programs):
    """Return where each thread of these programs and of their children is."""
    _STACKS.write_text("")
    for top in (psutil.Process(program.pid) for program in programs if program):
        for process in (top, *top.children(recursive=True)):
            with suppress(psutil.NoSuchProcess), _STACKS.open("a", buffering=1) as file:
                print(f"{process.name()} {process.pid} is {process.status()}", file=file)
                process.send_signal(signal.SIGURG)  # which other programs ignore
                time.sleep(0.5)
    return _STACKS.read_text()


class _ForkingPopen(_Popen):
    def __init__(self, argv, **options):
        if list(argv[:3]) == [sys.executable, "-P", "-m"]:
            prepare = partial(_begin_afresh, options.get("env"))
            # By then Popen has set up the streams and the session. It never gets to its exec.
            options["preexec_fn"] = partial(forks.become, argv[3], argv[4:], prepare)
        super().__init__(argv, **options)


def _begin_afresh(env):
    """Drop what an exec would have dropped."""
    gc.freeze()
    gc.enable()
    forks.reset_signals()
    forks.begin_afresh(env)
    faulthandler.register(signal.SIGURG, os.open(_STACKS, os.O_WRONLY | os.O_APPEND | os.O_CREAT))
    logging.setLogRecordFactory(_Record)
    for one in _cached:
        one.lock = threading.RLock()
    # A daemon's read buffers are marked to be left out of a fork, so they must not be used here.
    buffers = getattr(sys.modules.get("scrubd.linux.io.buffers"), "spare", [])
    forks.never_freed.extend(buffers)
    buffers.clear()
    getattr(sys.modules.get("scrubd.linux.known_traps"), "_sources", []).clear()
    if subprocess.Popen is _Popen:
        subprocess.Popen = _ForkingPopen
        _follow_clocks()


class _Record(logging.LogRecord):
    """Nobody sees the log of the daemon that `verify` starts, so its tracebacks are kept apart."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        if self.exc_info:
            with CRASHES.open("a") as file:
                traceback.print_exception(*self.exc_info, file=file)


def _follow_clocks():
    wall, monotonic, by_number = time.time, time.monotonic, time.clock_gettime
    time.time = lambda: wall() + clocks.wall_ahead_s
    time.time_ns = lambda: int(time.time() * 1e9)
    booted_s = clocks.booted_s  # no process outlives a reboot
    time.monotonic = lambda: monotonic() - booted_s
    time.clock_gettime = lambda n: by_number(n) - booted_s * (n == time.CLOCK_BOOTTIME)
