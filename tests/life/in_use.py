"""What programs do to a disk in use. Much of it changes blocks and leaves the times."""

import contextlib
import mmap
import os
import shutil
import sqlite3

from tests.life import owner
from tests.life.filesystems import cut_power, trim
from tests.life.steps import step
from tests.life.truth import BLOCK, MIB, File

_ROWS, _ROW_BYTES = 100, 3000


def _is_linux_own(life):
    return life.host.filesystem.move is not None


def _large_sound_files(life):
    return [file for file in life.truth.sound_files() if len(file.content) > 16 * BLOCK]


def _some_block(life):
    """Return a file that reads, a block of it, and new bytes for that."""
    file = life.random.choice(_large_sound_files(life))
    offset_bytes = life.random.randrange(len(file.content) // BLOCK) * BLOCK
    owner.wait_out_backup(life)
    life.truth.recent.append((file, offset_bytes))
    return file, offset_bytes, life.random.randbytes(BLOCK)


@contextlib.contextmanager
def _mapped(path):
    with open(path, "r+b") as stream, mmap.mmap(stream.fileno(), 0) as memory:
        yield memory


@step(2, owner.writable, _large_sound_files, _is_linux_own)
def store_by_mmap(life):
    file, at, data = _some_block(life)
    with life.using_files() as top, _mapped(top / file.name) as memory:
        memory[at : at + BLOCK] = data
        file.write(at, data)
    return file.name


@step(2, owner.writable, _large_sound_files, _is_linux_own, lambda life: not life.truth.traps)
def store_to_dirty_page(life):
    """Only the first store to a page moves the times. The disk is read before the next."""
    file, at, data = _some_block(life)
    with life.using_files() as top, _mapped(top / file.name) as memory:
        memory[at] = memory[at]
        file.write(at, b"")
        life.verify()
        memory[at : at + BLOCK] = data
        file.write(at, data)
    return file.name


def _database(life):
    """Return it, if nothing else has changed or damaged it."""
    return next((f for f in life.truth.sound_files() if f.content == life.database), None)


@step(3, owner.writable, lambda life: _database(life) or owner.has_room(life))
def use_database(life):
    owner.wait_out_backup(life)
    if is_new := not (file := _database(life)):
        life.truth.files.append(file := File([life.new_name("catalogue-{}.db")], b"", b""))
    rows = range(_ROWS) if is_new else life.random.sample(range(_ROWS), 3)
    with life.using_files() as top:
        with contextlib.closing(sqlite3.connect(top / file.name)) as database, database:
            database.execute("CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, text)")
            values = [(row, life.random.randbytes(_ROW_BYTES)) for row in rows]
            database.executemany("REPLACE INTO notes VALUES (?, ?)", values)
        life.database = (top / file.name).read_bytes()
        file.write(0, life.database)
    life.truth.recent.append((file, 0))
    return file.name


@step(2, owner.writable, owner.has_room, owner.has_sound_files, _is_linux_own)
def defragment(life):
    files = life.truth.sound_files()
    moved = []
    with life.using_files() as top:
        for file in life.random.sample(files, min(len(files), 3)):
            if len(file.content) < min(3 * MIB, shutil.disk_usage(top).free - MIB):
                life.host.filesystem.move(top / file.name)
                life.host.flush()  # which frees its old blocks
                file.signed = file.in_parity = None
                moved.append(file.name)
    return ", ".join(moved)


@step(1.5, owner.writable, _is_linux_own)
def trim_free_space(life):
    with life.using_files() as top:
        trim(top, life.host.device)


def _is_lazy(life):
    return life.host.lazytime


def _edit_lazily(life, file, at, data):
    if life.host.mounted != "rw":
        life.host.mount()
    with open(life.host.top / file.name, "r+b", buffering=0) as stream:
        os.pwrite(stream.fileno(), data, at)
        os.fdatasync(stream.fileno())
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.modified_ns = os.fstat(stream.fileno()).st_mtime_ns
    file.write(at, data)
    life.lazily_edited.add(file)


@step(5, owner.writable, _large_sound_files, _is_lazy, always=True)
def edit_lazily(life):
    """The bytes reach the disk, and the new times may stay in memory."""
    file, *edit = _some_block(life)
    _edit_lazily(life, file, *edit)
    return file.name


@step(3, owner.writable, _large_sound_files, _is_lazy, harms=True, always=True)
def lose_times_in_power_cut(life):
    """The edit then looks like rot. scrubd may say so, but must not put the old bytes back."""
    host, truth = life.host, life.truth
    file, *edit = _some_block(life)
    was_old = file.old and not file.touched
    _edit_lazily(life, file, *edit)
    host.stop_service(kill=True)
    cut_power(host.top)
    host.reboot()
    with life.using_files():
        pass  # which replays the journal
    if was_old:  # whether the new times were lost is up to the kernel, so make sure of it
        owner.date_back(life, [file])
    for edited in life.lazily_edited:
        edited.old, edited.untraced = False, True
        truth.rotted += edited.places
    truth.backups = [backup for backup in truth.backups if not backup.file.untraced]
    return file.name


def _may_grow_old(life):
    """Dating files back would deceive whatever was made of them before."""
    host = life.host
    is_current = host.policy["signatures"] and not (host.parity.exists() or life.truth.traps)
    return is_current and host.filesystem.age and not life.truth.clock_was_wrong


@step(3, owner.writable, _may_grow_old, lambda life: not all(f.old for f in life.truth.files))
def grow_old(life):
    """As if the files that have just been signed had been written a year before."""
    host, truth = life.host, life.truth
    was_mounted = host.mounted
    host.stop_service()
    host.unmount()
    if life.verify().exit_code == 0:
        owner.date_back(life, [file for file in truth.files if not file.old or file.touched])
        truth.backups = []
    if was_mounted:
        host.mount(was_mounted)
