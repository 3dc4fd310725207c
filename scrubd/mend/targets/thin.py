"""Writes to the very sector of a thin pool, where a write to one of its volumes cannot.

A volume that writes to a shared block first copies it, which fails at a bad sector and would leave
that to the snapshots. And no volume leads to a block that the pool has not handed out. All that
share a block have the same bytes there, so the right bytes for one are right for all.
"""

import json
import os
import subprocess
import time
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial

from scrubd.core.codec import encode
from scrubd.core.errors import ScrubdError
from scrubd.core.output import closing_descriptor, try_lock
from scrubd.core.ranges import Extent
from scrubd.core.text import shell_word
from scrubd.core.units import MINUTE_S
from scrubd.linux.tools import memory_file, module_argv, module_env
from scrubd.linux.volume import Volume
from scrubd.mend.plan.subject import Subject
from scrubd.mend.targets.target import Target, Write, drop_cached, uninterrupted
from scrubd.mend.targets.thin_pause import PAUSING, PoolWrite
from scrubd.stack.climb import Trail
from scrubd.stack.layers.dm.thin import THIN, ThinPool, pool_on
from scrubd.stack.layers.dm.thin_map import BLOCK_BYTES
from scrubd.stack.next_steps import is_below_pool, reaches_pool_unchanged
from scrubd.stack.plan import RefusedError
from scrubd.stack.queries import TimeLimit, ask

_RETRY_S = 0.05
_AGAIN = "run this again"


def target_for(subject: Subject, trails: list[Trail], usual: Callable[[], Target]) -> Target:
    """The `usual` target of a volume still shuts others out of it, but is not written through."""
    if not any(map(is_below_pool, trails)):
        return usual()
    first = trails[0]
    own = None if first.answer.layer == THIN else usual()
    pool_at = cache(_pool_at)
    for trail in trails:
        if not reaches_pool_unchanged(trail):
            raise RefusedError(f"a write to {trail.volume.label} may not reach this sector")
        pool, _, _ = _way_down(subject, trail, pool_at)
    way = f"below the thin pool {pool.name}, whose volumes all pause for that moment"
    if sharers := sorted({name for t in trails if t.thin for name in t.thin.volumes[1:]}):
        way += f", and so also into {', '.join(sharers)}"

    @contextmanager
    def opened() -> Iterator[Write]:
        with own.opened() if own else nullcontext():
            yield partial(_write, subject, trails, pool_at)
        drop_cached(first.answer.paths[:1])

    unit_bytes = own.unit_bytes if own else subject.geometry.physical_bytes
    return Target(first.volume, unit_bytes, way, opened)


def _pool_at(path: str) -> tuple[ThinPool, Volume]:
    volume = Volume.at(path)
    if not (pool := pool_on(volume, TimeLimit(MINUTE_S))):
        raise RefusedError("the thin pool has been stopped", _AGAIN)
    return pool, volume


_PoolAt = Callable[[str], tuple[ThinPool, Volume]]


def _way_down(subject: Subject, trail: Trail, pool_at: _PoolAt) -> tuple[ThinPool, Volume, int]:
    """Return the pool, its part that holds the place, and the shift from the disk to that part."""
    index = [layer.type for layer in trail.layers].index(THIN)
    if index == 0:
        return *pool_at(subject.disk.path), 0
    return *pool_at(trail.layers[index - 1].device), trail.layers[index - 1].shift_bytes


def _write(
    subject: Subject, trails: list[Trail], pool_at: _PoolAt, start: int, data: bytes
) -> None:
    """Only the places themselves are written. What is around them may lie in other blocks."""
    for trail in trails:
        offered = Extent(start, start + len(data)).shifted(-trail.layers[-1].shift_bytes)
        if not (on_disk := offered.clipped(trail.extent)).length:
            continue
        pool, part, shift_bytes = _way_down(subject, trail, pool_at)
        unit_bytes = pool.block_bytes if part.number == pool.data.number else BLOCK_BYTES
        units = on_disk.shifted(shift_bytes).widened(unit_bytes)
        order = PoolWrite(
            pool.device.text("dm/name"),
            pool.metadata.path,
            part.path,
            part.number,
            on_disk.start + shift_bytes,
            b64encode(data[slice(*on_disk.shifted(-offered.start))]).decode(),
            list(range(units.start // unit_bytes, units.end // unit_bytes)),
            list(trail.thin.numbers) if trail.thin else [],
            (on_disk.start + trail.thin.shift_bytes) // unit_bytes if trail.thin else 0,
        )
        with _group_locked(pool) as locks:
            _check_pool(pool, trail)
            _have_written(order, locks)


def _check_pool(pool: ThinPool, trail: Trail) -> None:
    deadline = TimeLimit(MINUTE_S)
    if not pool.is_sound(deadline):
        raise RefusedError(f"the thin pool {pool.name} has had an error", "look with lvs -a")
    if trail.answer.idle and trail.thin and trail.thin.numbers[0] in pool.active(deadline):
        raise RefusedError(f"{trail.answer.idle.name} has been activated meanwhile", _AGAIN)


def _have_written(order: PoolWrite, locks: list[int]) -> None:
    with memory_file() as request, uninterrupted():
        request.write(json.dumps(encode(order)).encode())
        request.seek(0)
        done = subprocess.run(
            module_argv("scrubd.mend.targets.thin_pause"),
            stdin=request,
            capture_output=True,
            env=os.environ | module_env(),
            pass_fds=locks,
            start_new_session=True,
            check=False,
        )
        if done.returncode and done.stdout == PAUSING:
            _resume(order.pool)
    if done.returncode:
        said = os.fsdecode(done.stderr).strip().rpartition("\n")[2]
        raise ScrubdError(said or "the process that writes below the pool was killed", _AGAIN)


def _resume(pool: str) -> None:
    """The process may have been killed in the pause, or the kernel may have refused to end that."""
    try:
        ask(["dmsetup", "resume", pool], TimeLimit(MINUTE_S))
    except ScrubdError as error:
        raise RefusedError(
            f"THE THIN POOL {pool} MAY STILL BE PAUSED, and its volumes hang: {error.message}",
            "see the kernel's log (dmesg), and let it go on",
            f"dmsetup resume {shell_word(pool)}",
        ) from None


def _group_locked(pool: ThinPool) -> AbstractContextManager[list[int]]:
    """LVM pauses and resumes the pool too, but only while it has this lock."""
    if not pool.group:
        return nullcontext([])
    setting = ["lvm", "lvmconfig", "--typeconfig", "full", "global/locking_dir"]
    folder = os.fsdecode(ask(setting, TimeLimit(MINUTE_S)).stdout).partition("=")[2].strip('"\n')
    os.makedirs(folder, mode=0o700, exist_ok=True)
    return _locked(f"{folder}/V_{pool.group}")


@contextmanager
def _locked(path: str) -> Iterator[list[int]]:
    """LVM removes the file when it lets go, so a lock counts only if the file is still there."""
    until_s = time.monotonic() + MINUTE_S
    while time.monotonic() < until_s:
        with closing_descriptor(os.open(path, os.O_RDWR | os.O_CREAT, 0o600)) as descriptor:
            if try_lock(descriptor) and os.fstat(descriptor).st_nlink:
                yield [descriptor]
                return
        time.sleep(_RETRY_S)
    raise RefusedError("an LVM command is at work on the volume group", f"let it end, and {_AGAIN}")
