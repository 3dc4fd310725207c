"""A FUSE file system whose files are faulty disks. `disk.py` starts it and is its interface.

It takes one JSON command a line on standard input, and answers each on standard output. When
the input ends, as it does if the test is killed, it cleans up after itself.
"""

import errno
import json
import math
import os
import random
import shutil
import stat
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import pyfuse3
import trio

from tests.rigs.loop import Loop
from tests.rigs.medium import Contents, HardDisk, Head
from tests.rigs.request_log import Request, as_issued

REQUESTS_IN_FLIGHT_MAX = 1000
SEGMENT_BYTES = 1 << 20
FIRST_INODE = pyfuse3.ROOT_INODE + 1
SLEEPERS = trio.CapacityLimiter(REQUESTS_IN_FLIGHT_MAX)


@dataclass
class Fault:
    start: int
    end: int
    errno: int = 0
    delay_s: float = 0
    times: float = float("inf")
    after: int = 0
    released: trio.Event | None = None
    every: int = 1
    down_s: float = 0  # how long every read fails once this one has
    sprung_s: list[float] = field(default_factory=list)  # shared with the parts that `heal` leaves


class Link:
    """The way to a disk, whose faults strike a read wherever it lies."""

    def __init__(self):
        self.down_until_s = 0.0
        self._reads = 0
        self._last = None
        self._outages = []
        self._noise = None

    def add_outage(self, at_read, for_s, sprung_s):
        self._outages.append((self._reads + at_read, for_s, sprung_s))

    def end_outages(self):
        self._outages = []

    def set_noise(self, share, seed, sprung_s):
        self._noise = (share, random.Random(seed), sprung_s)

    def go_down(self, now_s, for_s):
        self.down_until_s = max(self.down_until_s, now_s + for_s)

    def loses(self, piece):
        """Whether a piece of a read fails on its way. Only a read's first piece springs a fault."""
        now_s, is_first = piece.start_s, self._begins_a_read(piece)
        self._reads += is_first
        for at_read, for_s, sprung_s in self._outages:
            if is_first and at_read == self._reads:
                sprung_s.append(now_s)
                self.go_down(now_s, for_s)
        if now_s < self.down_until_s:
            return True
        if is_first and self._noise:
            share, chance, sprung_s = self._noise
            if chance.random() < share:
                sprung_s.append(now_s)
                return True
        return False

    def _begins_a_read(self, piece):
        reads = as_issued([self._last, piece] if self._last else [piece], SEGMENT_BYTES)
        self._last = reads[-1]
        return self._last is piece


class Disk:
    """Its plain methods are the commands."""

    def __init__(self, name, size_bytes, seed):
        self.name = name
        self.size_bytes = size_bytes
        self._contents = Contents(seed)
        self._head = None
        self._faults = []
        self._link = Link()
        self._counts = []
        self._log = []

    def fail(self, start, end, number, delay_s, times, after, every):
        return self._add(Fault(start, end, number, delay_s, times or math.inf, after, every=every))

    def trap(self, start, end, down_s):
        """With no `down_s` the link stays down until `replug`."""
        return self._add(Fault(start, end, errno.EIO, down_s=down_s or math.inf))

    def outage(self, at_read, for_s):
        self._link.add_outage(at_read, for_s, sprung_s := [])
        return self._counted(sprung_s)

    def fail_at_random(self, share, seed):
        self._link.set_noise(share, seed, sprung_s := [])
        return self._counted(sprung_s)

    def sprung(self, number):
        return self._counts[number]

    def is_off_its_bus(self):
        return self._link.down_until_s == math.inf

    def replug(self):
        self._link.down_until_s = 0.0

    def slow(self, start, end, delay_s):
        self._faults.append(Fault(start, end, delay_s=delay_s))

    def hang(self, start, end):
        self._faults.append(Fault(start, end, released=trio.Event()))

    def release(self):
        for fault in self._faults:
            if fault.released:
                fault.released.set()
        self._faults = [fault for fault in self._faults if not fault.released]

    def heal(self, start, end, errors_only=False):
        kept = []
        for fault in self._faults:
            if fault.released or (errors_only and not fault.errno):
                kept.append(fault)
                continue
            if fault.start < start:
                kept.append(replace(fault, end=min(fault.end, start)))
            if fault.end > end:
                kept.append(replace(fault, start=max(fault.start, end)))
        self._faults = kept

    def corrupt(self, offset, bit):
        self._contents.write(offset, bytes([self._contents.read(offset, 1)[0] ^ 1 << bit]))

    def peek(self, offset, length, path):
        with open(path, "ab") as file:  # a whole disk in JSON would take far longer
            file.write(self._contents.read(offset, length))

    def checksums(self, spans):
        return [zlib.crc32(self._contents.read(*span)) for span in spans]

    def failing(self):
        live = (fault for fault in self._faults if fault.errno and fault.times)
        return [(f.start, f.end - f.start, f.every == 1 and f.times == math.inf) for f in live]

    def link_is_up(self):
        return time.monotonic() >= self._link.down_until_s

    def end_outages(self):
        self._link.end_outages()

    def resize(self, size_bytes):
        self.size_bytes = size_bytes

    def set_model(self, model):
        self._head = Head(HardDisk(**model), self.size_bytes) if model else None

    def log(self):
        return self._log

    def clear_log(self):
        self._log = []

    async def serve(self, offset, length, new=None):
        """Read, or write `new`."""
        entry = [time.monotonic(), None, "read" if new is None else "write", offset, length, None]
        self._log.append(entry)
        for fault in self._faults_at(offset, length):
            if fault.released:
                await fault.released.wait()
        if new is None and self._link.loses(Request(*entry)._replace(start_s=time.monotonic())):
            entry[1], entry[5] = time.monotonic(), errno.EIO
            raise pyfuse3.FUSEError(errno.EIO)
        if new is not None:
            self.heal(offset, offset + length, errors_only=True)
            self._contents.write(offset, new)
        touched = self._faults_at(offset, length)
        faults = [fault for fault in touched if fault.after <= 0 and not fault.after % fault.every]
        for fault in touched:
            fault.after -= 1
        number = next((fault.errno for fault in faults if fault.errno), 0)
        for fault in faults:
            fault.times -= 1
            fault.sprung_s.append(now_s := time.monotonic())
            if fault.down_s:
                self._link.go_down(now_s, fault.down_s)
        done_at_s = self._done_at_s(offset, length, max((f.delay_s for f in faults), default=0))
        data = self._contents.read(offset, length) if new is None and not number else None
        if done_at_s > time.monotonic():
            # trio's own sleep rounds up to a millisecond, a tenth of a hard disk's latency.
            await trio.to_thread.run_sync(_sleep_until, done_at_s, limiter=SLEEPERS)
        if offset + length > self.size_bytes:
            number = errno.EIO
        entry[1], entry[5] = time.monotonic(), number
        if number:
            raise pyfuse3.FUSEError(number)
        return data

    def _add(self, fault):
        self._faults.append(fault)
        return self._counted(fault.sprung_s)

    def _counted(self, sprung_s):
        self._counts.append(sprung_s)
        return len(self._counts) - 1

    def _faults_at(self, offset, length):
        return [f for f in self._faults if f.start < offset + length and offset < f.end and f.times]

    def _done_at_s(self, offset, length, delay_s):
        if self._head:
            return self._head.serve(time.monotonic(), offset, length, delay_s)
        return time.monotonic() + delay_s


def _sleep_until(time_s):
    time.sleep(max(0, time_s - time.monotonic()))


class Disks(pyfuse3.Operations):
    def __init__(self):
        super().__init__()
        self.by_inode = {}

    def command(self, inode, name, arguments):
        if name == "add":
            inode = FIRST_INODE + len(self.by_inode)
            self.by_inode[inode] = Disk(*arguments)
            return inode
        return getattr(self.by_inode[inode], name)(*arguments)

    async def getattr(self, inode, ctx=None):
        attributes = pyfuse3.EntryAttributes()
        attributes.st_ino = inode
        attributes.attr_timeout = attributes.entry_timeout = 0
        if inode == pyfuse3.ROOT_INODE:
            attributes.st_mode = stat.S_IFDIR | 0o755
        else:
            attributes.st_mode = stat.S_IFREG | 0o644
            attributes.st_size = self.by_inode[inode].size_bytes
        return attributes

    async def lookup(self, parent_inode, name, ctx=None):
        for inode, disk in reversed(self.by_inode.items()):
            if os.fsencode(disk.name) == name:
                return await self.getattr(inode)
        raise pyfuse3.FUSEError(errno.ENOENT)

    async def open(self, inode, flags, ctx):
        # With direct_io no cache can hide a fault.
        return pyfuse3.FileInfo(fh=inode, direct_io=True, keep_cache=False)

    async def read(self, fh, off, size):
        disk = self.by_inode[fh]
        length = min(size, disk.size_bytes - off)
        return await disk.serve(off, length) if length > 0 else b""

    async def write(self, fh, off, buf):
        await self.by_inode[fh].serve(off, len(buf), buf)
        return len(buf)

    async def release(self, fh):
        pass


def _drop_loop(loop):
    loop.detach()
    loop.remove()


def _drop_loops(mount):
    with ThreadPoolExecutor(32) as pool:
        pool.map(_drop_loop, Loop.backed_by(mount))


async def _obey(disks):
    print("ready", flush=True)
    while line := (await trio.to_thread.run_sync(sys.stdin.readline)).strip():
        print(json.dumps(disks.command(*json.loads(line))), flush=True)


async def _serve(disks, mount):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pyfuse3.main, 1, REQUESTS_IN_FLIGHT_MAX)
        try:
            await _obey(disks)
        finally:
            for disk in disks.by_inode.values():
                disk.release()
            await trio.to_thread.run_sync(_drop_loops, mount)
            # A request may be sleeping in a thread; closing the connection fails it at once.
            pyfuse3.close(unmount=True)
            shutil.rmtree(mount.parent, ignore_errors=True)
            if sys.exc_info()[1]:
                sys.excepthook(*sys.exc_info())
            os._exit(0)


def main():
    mount, disks = Path(sys.argv[1]), Disks()
    pyfuse3.init(disks, str(mount), {"fsname=scrubd-rig", "allow_other", "default_permissions"})
    trio.run(_serve, disks, mount)


if __name__ == "__main__":
    main()
