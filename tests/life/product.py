"""Starts scrubd's programs quickly, and on a clock that a life can set.

A life starts some hundred processes, and importing scrubd in each would take most of its time. So
this process imports it once, and each program is a fork that runs the real entry point. The
children that scrubd itself starts with `python -m` are forked likewise.
"""

import ctypes
import gc
import importlib
import mmap
import os
import pkgutil
import runpy
import signal
import subprocess
import sys
import time
import traceback

from tests.rigs import old_version

PROGRAMS = {"scrubd": "scrubd", "scrubd-mend": "scrubd.mend"}
_UNUSED = ("__main__", "apprise", "model", "risk", "simulate", "tune")
_Popen = subprocess.Popen
# How often the daemon looks for work. At its own pace, a life would spend most of its time waiting.
_POLLS = {"scrubd.daemon.main": "_TICK_S", "scrubd.daemon.locator": "_POLL_S"}
_POLL_S = 0.1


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
    _import_all("scrubd")
    assert not commit or sys.modules["scrubd"].__version__ == commit
    for module, name in _POLLS.items():
        setattr(sys.modules[module], name, _POLL_S)
    gc.freeze()  # or the first collection in each fork would copy all of the memory


def _import_all(name):
    for module in pkgutil.iter_modules(getattr(importlib.import_module(name), "__path__", [])):
        if not any(word in module.name for word in _UNUSED):
            _import_all(f"{name}.{module.name}")


def start(program, *words, **options):
    """Return the Popen of `scrubd` or `scrubd-mend`."""
    return _ForkingPopen([sys.executable, "-P", "-m", PROGRAMS[program], *words], **options)


class _ForkingPopen(_Popen):
    def __init__(self, argv, **options):
        if list(argv[:3]) == [sys.executable, "-P", "-m"]:
            # By then Popen has set up the streams and the session. It never gets to its exec.
            options["preexec_fn"] = lambda: _become(argv[3], argv[4:], options.get("env"))
        super().__init__(argv, **options)


def _become(module, words, env):
    exit_code = 1
    try:
        _begin_afresh(env)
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
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(exit_code)


def _begin_afresh(env):
    """Drop what an exec would have dropped."""
    gc.freeze()
    gc.enable()
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))
    if env is not None:
        wanted = dict(env)
        os.environ.clear()
        os.environ.update(wanted)
    # A daemon's read buffers are marked to be left out of a fork, so they must not be used here.
    buffers = getattr(sys.modules.get("scrubd.linux.io.buffers"), "spare", [])
    _never_freed.extend((*buffers, sys.stdin, sys.stdout, sys.stderr))
    buffers.clear()
    sys.stdin = sys.__stdin__ = os.fdopen(0, closefd=False)
    sys.stdout = sys.__stdout__ = os.fdopen(1, "w", closefd=False)
    sys.stderr = sys.__stderr__ = os.fdopen(2, "w", 1, closefd=False)
    if subprocess.Popen is _Popen:
        subprocess.Popen = _ForkingPopen
        _follow_clocks()


_never_freed = []  # the parent's: a stream would write what it holds, and a buffer unmap memory


def _follow_clocks():
    wall, monotonic, by_number = time.time, time.monotonic, time.clock_gettime
    time.time = lambda: wall() + clocks.wall_ahead_s
    time.time_ns = lambda: int(time.time() * 1e9)
    booted_s = clocks.booted_s  # no process outlives a reboot
    time.monotonic = lambda: monotonic() - booted_s
    time.clock_gettime = lambda n: by_number(n) - booted_s * (n == time.CLOCK_BOOTTIME)
