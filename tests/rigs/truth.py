"""Checks `locate` against a truth that owes nothing to it. It runs on the host and in the guest.

Many sectors of one device are damaged at once, each in its own pattern of 16-byte blocks, which
survives decryption. Reading the files shows which file each damaged sector belongs to, and
reading the filesystem's device shows the ones that reach it but are in no file.
"""

import contextlib
import errno
import mmap
import os
import random
from collections import Counter
from pathlib import Path

from scrubd.core.ranges import Extent
from scrubd.stack.location import locate

SECTOR = 512
CELL = 16
PAGE = 4096
MIB = 1 << 20
PAINT = b"--- free now ---"


def tag(number):
    return b"file %010d\n" % number


def populate(folder, size_bytes, paint=True):
    """Write files, some in pieces and one with two names, and paint all free space."""
    chance = random.Random(1)
    paths = [Path(folder, f"d{n % 3}", f"e{n % 2}", f"file{n}") for n in range(12)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    pages_max = size_bytes // PAGE // len(paths)
    for _ in range(2):
        for number, path in enumerate(paths):
            with open(path, "ab") as file:
                file.write(tag(number) * (PAGE // CELL) * chance.randint(1, pages_max))
        sync(folder)
    os.link(paths[0], Path(folder, "second name"))
    if paint:
        filler = Path(folder, "filler")
        with contextlib.suppress(OSError), open(filler, "wb", buffering=0) as file:
            while file.write(PAINT * (MIB // CELL)):
                pass
        sync(folder)
        filler.unlink()
    sync(folder)


def sync(folder):
    if os.spawnlp(os.P_WAIT, "sync", "sync", "-f", folder):
        raise OSError(errno.EIO, "sync failed", folder)


def read_direct(path):
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    # A filesystem may serve a direct read from its cache all the same.
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    buffer, pieces = mmap.mmap(-1, MIB), []
    while count := os.readv(descriptor, [buffer]):
        pieces.append(buffer[:count])
    os.close(descriptor)
    return pieces


@contextlib.contextmanager
def damaged(medium, offsets):
    """Sector number n of `offsets` gets those cells changed whose bits are set in n + 1."""
    descriptor = os.open(medium, os.O_RDWR | (os.O_DIRECT if Path(medium).is_block_device() else 0))
    page = mmap.mmap(-1, PAGE)

    def flip():
        for number, offset in enumerate(offsets, 1):
            os.preadv(descriptor, [page], offset - offset % PAGE)
            for cell in range(number.bit_length()):
                page[offset % PAGE + cell * CELL] ^= 0xFF * (number >> cell & 1)
            os.pwrite(descriptor, page, offset - offset % PAGE)

    flip()
    try:
        yield
    finally:
        flip()
        os.close(descriptor)


def changes(before, after, offsets):
    """Return what each damaged sector that shows here held before."""
    found = {}
    for old, new in zip(before, after, strict=True):
        for page in (p for p in range(0, len(old), PAGE) if old[p : p + PAGE] != new[p : p + PAGE]):
            for at in range(page, page + PAGE, SECTOR):
                cells = [slice(at + n * CELL, at + (n + 1) * CELL) for n in range(SECTOR // CELL)]
                if number := sum(1 << n for n, cell in enumerate(cells) if old[cell] != new[cell]):
                    found[offsets[number - 1]] = old[at : at + SECTOR]
    return found


def sample(device, count, near=None):
    """Pick sectors all over the device, and more of them in its first MiBs, or in `near`."""
    with open(device, "rb") as file:
        size = file.seek(0, os.SEEK_END) // PAGE * PAGE
    chance = random.Random(2)
    picks = chance.sample(range(0, size, SECTOR), count)
    picks += chance.sample(range(*(near or (0, 4 * MIB)), SECTOR), count // 4)
    return sorted(set(picks))


def located(device, offsets):
    locations = locate(device, [Extent(offset, offset + SECTOR) for offset in offsets])
    return {at: found for found in locations for at in range(*found.extent, SECTOR)}


def files_in(folder):
    return [str(path) for path in Path(folder).rglob("*") if path.is_file()]


def verify(device, medium, top, folder, offsets, before_reading=lambda: None):
    """Return how often each kind and last layer came up.

    `medium` is where to do the damage: `device`, or its file. `top` is the filesystem's device.
    """
    answers = located(device, offsets)
    before_reading()
    paths = files_in(folder)
    before = {path: read_direct(path) for path in (top, *paths)}
    with damaged(medium, offsets):
        shown = {path: changes(old, read_direct(path), offsets) for path, old in before.items()}
    seen = Counter()
    for offset, answer in answers.items():
        truth = sorted(path for path in paths if offset in shown[path])
        held = shown[top].get(offset)
        story = f"at {offset}: {answer.to_json(device)}; in {truth}; held {held and held[:CELL]}"
        assert (answer.paths if answer.kind == "file" else []) == truth, story
        assert answer.kind != "unknown", story
        last = answer.trail.layers[-1]
        if device != top:
            assert (held is not None) == os.path.samefile(last.device, top), story
        if held == PAINT * (SECTOR // CELL) and answer.kind != "redundancy":
            assert answer.kind == "free", story
        seen.update([answer.kind, f"{last.type} {answer.kind}"])
    assert list(answers) == offsets
    return seen


def verify_by_content(device, folder, offsets):
    """For mirrors that cannot be made to read one copy: each sector says whose it is."""
    owners = {}
    for path in sorted(files_in(folder)):
        with open(path, "rb") as file:
            owners.setdefault(file.read(CELL), []).append(path)
    seen = Counter()
    with open(device, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for offset, answer in located(device, offsets).items():
            truth = owners.get(os.pread(file.fileno(), CELL, offset), [])
            assert (answer.paths if answer.kind == "file" else []) == truth, (offset, answer)
            seen[answer.kind] += 1
    return seen
