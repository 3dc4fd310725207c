"""`make demo`: the real daemon on a small disk with bad sectors, with a month cut to seconds."""

import contextlib
import math
import os
import random
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

from tests.rigs.command import MEND
from tests.rigs.daemon import Daemon
from tests.rigs.disk import RigServer
from tests.rigs.needs import MissingError, find_tool, need_loop, need_tools

KIB, MIB = 1 << 10, 1 << 20
SEGMENTS = 56  # of 1 MiB, so that the whole disk fits on a line
BLOCK_BYTES = 4 * KIB
PHOTO, PHOTO_BYTES = "photos/party.jpg", 40 * MIB
# The pass meets the first half-way through. The second is near it, as on real disks.
BAD_SECTORS = (28 * MIB + 300 * KIB, 31 * MIB + 700 * KIB)
POLICY = {"region": "8MiB", "first_pass": "11s"}
REAL_PACE = {"region": "8MiB", "parity": "on"}
RATES = {"normal": "11s", "accelerated": "5s", "after_error": "11s"}
HURRIED = REAL_PACE | {"rate": RATES, "yearly_budget": "off"}
METRICS = ("read_bytes_total", "passes_total", "unreadable_bytes", "unacknowledged_errors")
ENDED = "The pass has ended, and the next is set to the real pace. Is my data all right?"
WIDTH = 79
LINE_EVERY_S, POLL_S, READING_S, STEP_LIMIT_S = 1.0, 0.05, 1.5, 120
BROWSING_S = 10
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def narrate(text):
    text = textwrap.fill(text, WIDTH, break_on_hyphens=False)
    bold = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    print(f"\n\033[1m{text}\033[0m\n" if bold else f"\n{text}\n", flush=True)


def show(narration, command, output):
    narrate(narration)
    print(f"$ {command}\n{output.rstrip()}", flush=True)
    if sys.stdout.isatty():
        time.sleep(READING_S)


def show_command(daemon, narration, command):
    result = daemon.run(command, env={"COLUMNS": str(WIDTH)})
    complaints = result.stderr if result.returncode else ""
    show(narration, f"scrubd {command}", result.stdout + complaints)
    return result.returncode


def show_metrics(daemon):
    names = "|".join(METRICS)
    lines = re.findall(f"(?m)^scrubd_disk_(?:{names}){{.*", daemon.scrape())
    command = f"curl 127.0.0.1:{daemon.port}/metrics  # {len(lines)} of its lines"
    show("Prometheus gets the same facts, and alerts on the last.", command, "\n".join(lines))


def show_page(daemon):
    narrate(f"While the demo runs, a browser shows all this at {daemon.url('/disks')}")
    time.sleep(BROWSING_S if sys.stdout.isatty() else 0)


def photo_bytes():
    return random.Random(PHOTO).randbytes(PHOTO_BYTES)


def protect(disk, daemon):
    daemon.configure(policy=REAL_PACE)
    daemon.start()
    narration = "The config has `parity: on`. One read protects the disk, for 1% of its size."
    if show_command(daemon, narration, f"verify {disk.path}"):
        sys.exit("the demo cannot go on without its parity")


def advised(daemon):
    """Return the command for each finding, once parity has rebuilt them all."""
    places = [place for error in daemon.ask("errors")["errors"] for place in error["locations"]]
    commands = [place["command"] for place in places if "rebuilt" in place]
    return commands if len(commands) == len(BAD_SECTORS) else None


def mend(disk, daemon, command):
    argv = [*MEND, *shlex.split(command)[1:], "--yes", "-c", daemon.config_path]
    result = subprocess.run(argv, capture_output=True, text=True)
    show(
        "scrubd never writes. The command that it gave puts the rebuilt sectors back, which makes "
        "a drive replace them.",
        f"{command} --yes",
        result.stdout + result.stderr,
    )
    debugfs = [find_tool("debugfs"), "-R", f"cat /{PHOTO}", disk.path]
    if subprocess.run(debugfs, capture_output=True).stdout != photo_bytes():
        sys.exit("the demo has failed: the photo is not as it was")
    show_command(daemon, "The photo is back, bit for bit, with no backup.", "errors")


def follow(daemon, draw, until):
    """Print a line of `draw(status)` every second, until the disk's status is as wanted."""
    deadline_s = time.monotonic() + STEP_LIMIT_S
    line_s = time.monotonic() + LINE_EVERY_S
    while not until(status := daemon.disk()):
        if time.monotonic() > deadline_s or status["state"] == "unusable":
            sys.exit(f"the demo is stuck: the disk is {status['state']}: {status['reason']}")
        if time.monotonic() >= line_s:
            line_s += LINE_EVERY_S
            print(f"  {draw(status)}", flush=True)
        time.sleep(POLL_S)
    print(f"  {draw(status)}", flush=True)


def progress(status, passes_before=0):
    return 1 if status["passes"] > passes_before else status["pass_progress"]


class Surface:
    """Draws what the disk's own log of requests says, not what scrubd says of itself."""

    def __init__(self, disk):
        self._disk = disk
        self._drawn_s = -math.inf

    def __call__(self, status):
        marks = ["."] * SEGMENTS
        reads = [read for read in self._disk.reads() if read.end_s]
        for read in reads:
            if read.ok and read.length == MIB:
                marks[read.offset // MIB] = "#" if read.end_s > self._drawn_s else "-"
        for read in reads:
            if not read.ok:
                marks[read.offset // MIB] = "X"
        self._drawn_s = max((read.end_s for read in reads), default=self._drawn_s)
        return f"{''.join(marks)} {progress(status, 1):4.0%} {status['phase']}"


def bar(status):
    return f"{'#' * round(SEGMENTS * progress(status)):.<{SEGMENTS}} {progress(status):4.0%}"


def make_disk(server, folder):
    """Return a loop device with an ext4 on it, most of which is one file."""
    photo = folder / "files" / PHOTO
    photo.parent.mkdir(parents=True)
    photo.write_bytes(photo_bytes())
    disk = server.add(SEGMENTS * MIB, seed=None, name="demo")
    options = ["-q", "-t", "ext4", "-b", str(BLOCK_BYTES), "-O", "^has_journal", "-E", "nodiscard"]
    mke2fs = [find_tool("mke2fs"), *options, "-d", folder / "files", disk.path]
    subprocess.run(mke2fs, check=True, capture_output=True)
    photo.unlink()
    return disk


def scrub_bad_disk(disk, daemon):
    protect(disk, daemon)
    for offset in BAD_SECTORS:
        disk.corrupt(offset)
        disk.fail(offset, 512)
    disk.clear_log()
    draw = Surface(disk)
    daemon.reload(policy=HURRIED)
    narrate(
        "Now two sectors of the photo go bad, and nobody knows. The daemon reads a little of each "
        "region in turn, which meets a cluster of errors early. Each line is the whole disk, a "
        "second later: # just read, - read before, X a read failed."
    )
    follow(daemon, draw, lambda status: status["unreadable_bytes"])
    narrate(
        "It found a bad sector. Errors cluster, so it sets the pass aside and accelerates, "
        "reading outward from the error."
    )
    follow(daemon, draw, lambda status: status["phase"] != "accelerated")
    narrate("That turned up the second one. Now the pass goes on from where it was.")
    follow(daemon, draw, lambda status: status["passes"] > 1)
    daemon.reload(policy=REAL_PACE)
    command, *_ = daemon.wait(lambda: advised(daemon), "the rebuilt sectors")
    show_command(daemon, ENDED, "status")
    show_command(daemon, "One disk in full, with a map of its surface.", f"status {disk.path}")
    show_metrics(daemon)
    show_page(daemon)
    mend(disk, daemon, command)


def scrub_image(image, daemon):
    daemon.start()
    narrate("The daemon has started. Each line is its first pass, a second later.")
    follow(daemon, bar, lambda status: status["passes"])
    show_command(daemon, ENDED, "status")
    show_command(daemon, "One disk in full.", f"status {image}")
    show_command(daemon, "The findings.", "errors")
    show_metrics(daemon)
    show_page(daemon)


def play(stack):
    # /tmp may be a tmpfs, which before Linux 6.6 cannot be read past the page cache.
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(None, "scrubd-", "/var/tmp")))
    narrate(
        "scrubd finds unreadable sectors before you need them. It only reads. This demo runs the "
        "real daemon, with a month cut to seconds, and touches none of your disks."
    )
    try:
        need_loop()
        need_tools("mke2fs", "debugfs")
        with stops_deferred():  # half a rig could not be taken down
            disk = make_disk(stack.enter_context(RigServer()), folder)
    except MissingError as lack:
        disk, scrub = folder / "demo.img", scrub_image
        disk.write_bytes(b"x" * SEGMENTS * MIB)
        setting = f"A disk with bad sectors {lack}, so this is a small, sound image file."
        ending = (
            "With root, loop devices and FUSE (try `sudo make demo`), you would see scrubd find "
            "two bad sectors on a block device, name the damaged file, and rebuild it from parity."
        )
    else:
        scrub = scrub_bad_disk
        setting = f"{disk.path} is a small made-up disk. It holds the only copy of {PHOTO}."
        ending = "For your own disks, see docs/guide/install.md and docs/guide/protect.md."
    print(textwrap.fill(setting, WIDTH), flush=True)
    # The parity lies in state_dir, and would wait for a disk that is busy, or refuse a full one.
    state_dir = stack.enter_context(tempfile.TemporaryDirectory(None, "scrubd-", "/dev/shm"))
    daemon = Daemon(folder / "daemon", disk, policy=POLICY, on_event="off", state_dir=state_dir)
    stack.callback(daemon.end)
    scrub(disk, daemon)
    return ending


@contextlib.contextmanager
def stops_deferred():
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def interrupt(number, frame):
    ignore_stops()
    raise KeyboardInterrupt


def ignore_stops():
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def main():
    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)
    try:
        with contextlib.ExitStack() as stack:
            ending = play(stack)
            ignore_stops()  # so that the clean-up is not cut short
    except KeyboardInterrupt:
        narrate("Stopped. The daemon and its disk are gone.")
        return 130
    except BrokenPipeError:  # as in `make demo | head`
        os._exit(1)
    narrate(f"The daemon and its disk are gone again. {ending}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
