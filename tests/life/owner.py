"""What the owner does with the files and the disk."""

import os
import shutil
import time

from tests.life import product
from tests.life.steps import plugged, step, unmounted, whole
from tests.life.truth import BLOCK, MIB, Backup, File
from tests.rigs.filesystems import run

_STORED_BYTES_MAX = 17 * MIB
_COPIERS = (["cp"], ["cp", "-p"], ["rsync", "-I"], ["rsync", "-aI"])
# Two mtimes in one second count as the same. No real edit follows a backup as closely as ours do.
_AFTER_BACKUP_S = 2.0


def writable(life):
    """The kernel dates files by the real clock, so none is written while scrubd's is wrong."""
    return whole(life) and not product.clocks.wall_ahead_s


def has_room(life):
    return sum(len(file.content) for file in life.truth.files) < _STORED_BYTES_MAX


def has_sound_files(life):
    return bool(life.truth.sound_files())


def large(files):
    return [file for file in files if len(file.content) > 16 * BLOCK] or files


def _pick(life):
    return life.random.choice(large(life.truth.files))


def wait_out_backup(life):
    time.sleep(max(0, life.backed_up_s + _AFTER_BACKUP_S - time.monotonic()))


def create(life, pattern, size_bytes):
    content = life.random.randbytes(size_bytes)
    file = File([life.new_name(pattern)], content, content)
    with open(life.host.top / file.name, "wb") as stream:
        stream.write(content)
        if size_bytes > 16 * BLOCK:  # so that a replay finds it in the same place
            os.fsync(stream.fileno())
    life.truth.files.append(file)
    return file


def replace(life, file, content):
    """Put a new file under the first of this one's names."""
    top = life.host.top
    (top / "saving").write_bytes(content)
    (top / "saving").rename(top / file.name)
    life.truth.files.append(new := File([file.name], content, content))
    _drop_name(life, file)
    for backup in life.truth.backups:
        backup.file = new if backup.file is file else backup.file


def _drop_name(life, file):
    del file.names[0]
    file.touched = True
    if not file.names:
        life.truth.files.remove(file)
        life.truth.backups = [b for b in life.truth.backups if b.file is not file]


def _write_into(life, file, offset_bytes, data):
    wait_out_backup(life)
    with life.using_files() as top, open(top / file.name, "r+b") as stream:
        stream.seek(offset_bytes)
        stream.write(data)
        file.write(offset_bytes, data)
    life.truth.recent.append((file, offset_bytes))
    return file.name


def back_up_file(life, file, copier):
    """The disk must be mounted."""
    path = life.host.backups / life.new_name("{}") / file.name
    path.parent.mkdir()
    run(*copier, life.host.top / file.name, path)
    life.truth.backups.append(Backup(str(path), file, file.content))
    life.backed_up_s = time.monotonic()


def restore(life, file):
    """Copy a good version back, over the damaged file or in its place."""
    with life.using_files() as top:
        if life.random.random() < 0.5 and len(file.names) == 1 and has_room(life):
            replace(life, file, file.content)
        else:
            (top / file.name).write_bytes(file.content)
            file.write(0, file.content)


def put_in_place(life, file):
    """Give all of its names a new copy, and then delete it, if the disk has room for both."""
    with life.using_files() as top:
        if has_both := shutil.disk_usage(top).free > len(file.content) + MIB:
            other_names, file.names = file.names[1:], file.names[:1]
            replace(life, file, file.content)
            for name in other_names:
                (top / name).unlink()
                os.link(top / life.truth.files[-1].name, top / name)
            life.truth.files[-1].names += other_names
    if not has_both:
        restore(life, file)


def move_in(life):
    """The files that the disk has when its life begins, which are over a year old."""
    host = life.host
    with life.using_files():
        create(life, "film-{}.mkv", life.random.randrange(4 * MIB, 6 * MIB))
        for _ in range(5):
            create(life, "photo-{}.jpg", life.random.randrange(MIB // 4, 5 * MIB // 2))
        for _ in range(20 * host.in_use):
            create(life, "note-{}.txt", life.random.randrange(BLOCK, 8 * BLOCK))
    if host.filesystem.age:
        date_back(life, life.truth.files)
    if host.in_use:
        host.mount()


def date_back(life, files):
    """The disk must not be mounted."""
    unix_s = life.made_s
    life.host.filesystem.age(life.host.device, [file.name for file in files], unix_s)
    with life.using_files():
        pass  # which reads their times
    for file in files:
        assert file.modified_ns // 10**9 == unix_s, "the files could not be dated back"
        file.old, file.touched = True, False


@step(3, writable, has_room)
def add_photo(life):
    with life.using_files():
        file = create(life, "photo-{}.jpg", life.random.randrange(MIB // 8, 2 * MIB))
    life.truth.recent.append((file, life.random.randrange(len(file.content))))
    return file.name


@step(1, writable, has_room, lambda life: len(life.truth.files) < 50)
def add_small_files(life):
    with life.using_files():
        for _ in range(60):
            create(life, "note-{}.txt", life.random.randrange(1000, 3 * BLOCK))


@step(4, writable)
def edit_in_place(life):
    file = _pick(life)
    offset_bytes = life.random.randrange(max(1, len(file.content) // BLOCK)) * BLOCK
    return _write_into(life, file, offset_bytes, life.random.randbytes(BLOCK))


@step(1, writable, has_room, has_sound_files)
def append(life):
    file = life.random.choice(large(life.truth.sound_files()))
    data = life.random.randbytes(life.random.randrange(1, MIB // 4))
    return _write_into(life, file, len(file.content), data)


@step(1, writable, has_room)
def save_by_rename(life):
    file = _pick(life)
    name = file.name
    wait_out_backup(life)
    with life.using_files():
        replace(life, file, life.random.randbytes(BLOCK) + file.content[BLOCK:])
    return name


@step(1, writable)
def rename(life):
    file, name = _pick(life), life.new_name("renamed-{}.jpg")
    with life.using_files() as top:
        (top / file.name).rename(top / name)
        former, file.names[0], file.touched = file.name, name, True
    return f"{former} to {name}"


@step(1, writable)
def link_all(life):
    with life.using_files() as top:
        for file in large(life.truth.files):
            file.names.append(life.new_name("link-{}.jpg"))
            file.touched = True
            os.link(top / file.name, top / file.names[-1])


@step(1.5, writable)
def chown_all(life):
    with life.using_files() as top:
        run("chown", "-R", life.random.randrange(1000, 2000), top)
    for file in life.truth.files:
        file.touched = True


@step(1, writable, lambda life: len(large(life.truth.files)) > 3)
def delete(life):
    file = _pick(life)
    name = file.name
    with life.using_files() as top:
        (top / name).unlink()
        _drop_name(life, file)
    return name


@step(lambda life: 1 if life.truth.backups else 15, writable, has_sound_files, always=True)
def back_up(life):
    copier = life.random.choice(_COPIERS)
    with life.using_files():
        for file in large(life.truth.sound_files()):
            back_up_file(life, file, copier)
    return " ".join(copier)


@step(lambda life: 40 if life.host.in_use else 2, whole, unmounted, always=True)
def mount(life):
    modes = ("rw",) if life.host.in_use else ("rw", "ro")
    life.host.mount(life.random.choice(modes) if writable(life) else "ro")
    return life.host.mounted


@step(lambda life: 1 if life.host.in_use else 4, lambda life: life.host.mounted, always=True)
def unmount(life):
    life.host.unmount()


@step(2, plugged)
def unplug(life):
    life.host.unplug()


@step(60, lambda life: not plugged(life), always=True)
def plug_in(life):
    life.disk.attach()


@step(1, plugged)
def reboot(life):
    life.host.reboot()
