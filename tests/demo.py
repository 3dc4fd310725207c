"""`make demo`: the real daemon on a small disk with bad sectors, with a month cut to seconds."""

import contextlib
import math
import os
import re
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
POLICY = {"region": "8MiB", "first_pass": "11s", "rate": {"accelerated": "5s"}}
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
    show(narration, f"scrubd {command}", result.stdout + result.stderr)


def show_metrics(daemon):
    names = "|".join(METRICS)
    lines = re.findall(f"(?m)^scrubd_disk_(?:{names}){{.*", daemon.scrape())
    command = f"curl 127.0.0.1:{daemon.port}/metrics  # {len(lines)} of its lines"
    show("Prometheus gets the same facts, and alerts on the last.", command, "\n".join(lines))


def show_page(daemon):
    narrate(f"While the demo runs, a browser shows all this at {daemon.url('/disks')}")
    time.sleep(BROWSING_S if sys.stdout.isatty() else 0)


def mend(disk, daemon):
    backup = f"backup/{PHOTO}"
    argv = [*MEND, disk.path, "--from", backup, "--yes", "-c", daemon.config_path]
    result = subprocess.run(argv, cwd=daemon.folder.parent, capture_output=True, text=True)
    show(
        "There is a backup of the photo. scrubd never writes, but scrubd-mend can put the lost "
        "sectors back, which makes a drive replace them.",
        f"scrubd-mend {disk.path} --from {backup} --yes",
        result.stdout + result.stderr,
    )
    show_command(daemon, "Both sectors read again.", "errors")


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


def progress(status):
    return 1 if status["passes"] else status["pass_progress"]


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
        return f"{''.join(marks)} {progress(status):4.0%} {status['phase']}"


def bar(status):
    return f"{'#' * round(SEGMENTS * progress(status)):.<{SEGMENTS}} {progress(status):4.0%}"


def make_disk(server, folder):
    """Return a loop device with an ext4 on it, most of which is one file."""
    photo = folder / "backup" / PHOTO
    photo.parent.mkdir(parents=True)
    photo.write_bytes(b"x" * PHOTO_BYTES)
    disk = server.add(SEGMENTS * MIB, seed=None, name="demo")
    options = ["-q", "-t", "ext4", "-b", str(BLOCK_BYTES), "-O", "^has_journal", "-E", "nodiscard"]
    mke2fs = [find_tool("mke2fs"), *options, "-d", folder / "backup", disk.path]
    subprocess.run(mke2fs, check=True, capture_output=True)
    for offset in BAD_SECTORS:
        disk.fail(offset, 512)
    disk.clear_log()
    return disk


def scrub_bad_disk(disk, daemon):
    draw = Surface(disk)
    narrate(
        "The daemon has started. It reads a little of each region in turn, which meets a cluster "
        "of errors early. Each line is the whole disk, a second later: # just read, - read "
        "before, X a read failed."
    )
    follow(daemon, draw, lambda status: status["unreadable_bytes"])
    narrate(
        "It found a bad sector. Errors cluster, so it sets the pass aside and accelerates, "
        "reading outward from the error."
    )
    follow(daemon, draw, lambda status: status["phase"] != "accelerated")
    narrate("That turned up the second one. Now the pass goes on from where it was.")
    follow(daemon, draw, lambda status: status["passes"])
    daemon.wait(lambda: all(e["locations"] for e in daemon.ask("errors")["errors"]), "the file")
    show_command(daemon, ENDED, "status")
    show_command(daemon, "One disk in full, with a map of its surface.", f"status {disk.path}")
    show_command(daemon, "The findings, to the sector, with the file that each is in.", "errors")
    show_metrics(daemon)
    show_page(daemon)
    mend(disk, daemon)


def scrub_image(image, daemon):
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
            "two bad sectors on a block device, name the damaged file, and heal it from a backup."
        )
    else:
        scrub = scrub_bad_disk
        setting = (
            f"{disk.path} is a small made-up disk. It holds {PHOTO}, in which two "
            "sectors have gone bad. Nobody knows that yet."
        )
        ending = "To have your own disks looked after, see docs/install.md."
    print(textwrap.fill(setting, WIDTH), flush=True)
    daemon = Daemon(folder / "daemon", disk, policy=POLICY, on_event="off")
    stack.callback(daemon.end)
    scrub(disk, daemon.start())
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
