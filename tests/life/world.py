"""What befalls the disk and its host."""

import contextlib
import sqlite3
from functools import partial

from tests.life import owner, product
from tests.life.host import DISK_BYTES, FILESYSTEM_BYTES, kill_with_children
from tests.life.steps import has_findings, not_serving, plugged, serving, unmounted, whole
from tests.life.steps import step as any_step
from tests.life.truth import BLOCK, MIB, SECTOR, Backup, meets, span, span_of
from tests.rigs.wait import wait_until

step = partial(any_step, harms=True)
_DAY_S = 86400
_OUTAGE_S = 2


def _sector_of(life, file, offset_bytes=None):
    if offset_bytes is None:
        offset_bytes = life.random.randrange(len(file.content))
    return next(place for place, part in file.sectors() if part.stop > offset_bytes)


def some_sector(life):
    """Return a sector of a file or of free space. New data and old trouble are the likeliest."""
    truth, draw = life.truth, life.random.random()
    recent = [(file, at) for file, at in truth.recent[-2:] if file in truth.files]
    # The filesystem's own records are spared, since it could not be mounted without them.
    known = [p for p in truth.broken if truth.file_at(p) and not meets(p, truth.failing())]
    if draw < 0.4 and known:
        return life.random.choice(known)
    if draw < 0.7 and recent:
        return _sector_of(life, *life.random.choice(recent))
    if draw > 0.9:
        return span(FILESYSTEM_BYTES - life.random.randrange(256, 1024) * SECTOR)
    return _sector_of(life, life.random.choice(owner.large(truth.files)))


def _tell(life, place):
    file = life.truth.file_at(place)
    return f"byte {place.start}, in {file.name if file else 'no file'}"


def _break(life, place):
    life.truth.broken.append(place)
    life.truth.fresh.append(place)
    return _tell(life, place)


def rot(life, file):
    place = _sector_of(life, file)
    life.disk.corrupt(place.start, life.random.randrange(8))
    return _tell(life, place)


@step(7)
def rot_a_bit(life):
    return rot(life, life.random.choice(owner.large(life.truth.files)))


@step(2.5)
def rot_many_files(life):
    return "; ".join(rot(life, file) for file in owner.large(life.truth.files)[:20])


def make_bad(life, place):
    life.disk.fail(place.start, SECTOR)
    life.truth.unacknowledged.append(place)
    return _break(life, place)


@step(7, whole, always=True)
def bad_sector(life):
    return make_bad(life, some_sector(life))


def _make_marginal(life, place, **pattern):
    life.disk.fail(place.start, SECTOR, **pattern)
    life.truth.marginal.append(place)
    return _break(life, place)


@step(1.5, whole)
def sector_fails_now_and_then(life):
    return _make_marginal(life, some_sector(life), every=2)


def _found_sectors(life):
    listed = [span_of(one) for one in life.truth.listed["errors"]]
    return [p for p in life.truth.bad() if meets(p, listed) and not meets(p, life.truth.traps)]


@step(4, whole, _found_sectors)
def bad_sector_reads_at_times(life):
    place = life.random.choice(_found_sectors(life))
    life.disk.heal(place.start, len(place))
    return _make_marginal(life, place, after=2, every=4)


@step(2, whole)
def sectors_fail_once(life):
    files = owner.large(life.truth.files)
    places = [
        _sector_of(life, life.random.choice(files)) for _ in range(life.random.choice((2, 8)))
    ]
    return "; ".join(_make_marginal(life, place, times=1) for place in places)


@step(0.7, whole, unmounted, lambda life: not life.truth.traps)
def trap(life):
    """It is read at once. A filesystem that met its outage could mark itself as damaged."""
    place = _sector_of(life, life.random.choice(owner.large(life.truth.files)))
    life.disk.trap(place.start, down_s=_OUTAGE_S)
    life.truth.traps.append(place)
    life.note(f"      {_break(life, place)}")
    life.verify()


@step(0.7, plugged, unmounted)
def outages(life):
    """One short outage during a verification, or a second just after the link is back."""
    count = life.random.choice((1, 2))
    life.note(f"      {count} of {_OUTAGE_S} s")
    first = life.disk.outage(life.random.randrange(3, 12), _OUTAGE_S)
    at_read = life.random.randrange(1, 4)

    def again(process):
        wait_until(lambda: process.poll() is not None or (first.count and life.disk.link_is_up()))
        life.disk.outage(at_read, _OUTAGE_S)

    life.verify(meanwhile=again if count == 2 else None)


@step(1.5, plugged)
def kill_during_verify(life):
    """The service, or else the command, dies at the first or the second read of some place."""
    host, truth = life.host, life.truth
    damage = truth.failing() + [place for file in truth.files for place in file.wrong()]
    place = life.random.choice(damage) if damage else some_sector(life)
    after = life.random.randrange(2)
    life.note(f"      at read {after + 1} of {_tell(life, place)}")
    reached = life.disk.fail(place.start, SECTOR, errno=0, delay_s=0.4, times=1, after=after)

    def kill(process):
        wait_until(lambda: reached.count or process.poll() is not None, timeout_s=120)
        if host.service:
            host.stop_service(kill=life.random.random() < 0.5)
            host.start_service()
        else:
            kill_with_children(process)

    life.verify(meanwhile=kill)


@step(1, serving)
def kill_service(life):
    life.host.stop_service(kill=True)


@step(lambda life: 1 if life.host.names_swapped else 4, whole, unmounted, not_serving)
def swap_device_names(life):
    life.host.swap_names()
    return "swapped" if life.host.names_swapped else "back"


def _come_back_with(life, size_bytes):
    life.host.unplug()
    life.truth.resized |= size_bytes != life.disk.size_bytes
    life.truth.protected &= size_bytes == life.disk.size_bytes
    life.disk.size_bytes = size_bytes
    life.disk.attach()


@step(1, whole)
def lose_last_sectors(life):
    """As in an enclosure whose bridge keeps them for itself."""
    _come_back_with(life, life.disk.size_bytes - BLOCK)


@step(3, whole, lambda life: life.host.smart)
def show_only_a_part(life):
    _come_back_with(life, 12 * MIB)


@step(15, plugged, lambda life: not whole(life), always=True)
def show_all_again(life):
    _come_back_with(life, DISK_BYTES)


@step(1, plugged, lambda life: not product.clocks.wall_ahead_s)
def boot_with_wrong_clock(life):
    life.host.reboot()
    life.truth.clock_was_wrong = True
    product.clocks.wall_ahead_s = life.random.choice((-200, -200, 1)) * _DAY_S
    life.host.start_service()
    return f"by {product.clocks.wall_ahead_s / _DAY_S:+.0f} days, and the service starts"


@step(8, lambda life: product.clocks.wall_ahead_s, always=True)
def set_clock_right(life):
    product.clocks.wall_ahead_s = 0


@step(0.7, lambda life: not life.host.state_is_full)
def fill_state_disk(life):
    life.truth.protected = False
    with contextlib.suppress(OSError):
        (life.host.state / "filler").write_bytes(bytes(9 * MIB))


@step(12, lambda life: life.host.state_is_full, always=True)
def free_state_disk(life):
    (life.host.state / "filler").unlink(missing_ok=True)
    life.host.stop_service()  # which saves what it could not


def _tables(life):
    files = sorted(path for path in life.host.state.glob("signatures/*") if path.is_file())
    return [path for path in files if path.read_bytes().startswith(b"SCRUBTAB")]


@step(1, not_serving, _tables)
def damage_table_header(life):
    table = _tables(life)[0]
    data, at = bytearray(table.read_bytes()), life.random.randrange(10, 76)
    data[at] ^= 1 << life.random.randrange(8)
    with open(table, "r+b") as file:
        file.write(data)
    life.truth.table_damaged, life.truth.protected = True, False
    return f"byte {at} of {table.name}"


@step(1, not_serving, has_findings, lambda life: not life.host.state_is_full)
def damage_state_row(life):
    table, kind = life.random.choice((("documents", "disk"), ("items", "findings")))
    life.note(f"      a row of {table}")
    with contextlib.closing(sqlite3.connect(life.host.state / "state.db")) as state, state:
        state.execute(f"UPDATE {table} SET crc = crc + 1 WHERE kind = ?", [kind])
    life.truth.state_damaged, life.truth.protected = True, False
    life.host.start_service()
    if life.run("scrubd", "status", "--nagios").exit_code == 0:
        life.breaks("a_damaged_state_is_told", "findings were damaged, and Nagios is told OK")


def _backups_of_bad_files(life):
    bad = life.truth.bad()
    return [b for b in life.truth.backups if any(meets(place, b.file.places) for place in bad)]


@step(3, _backups_of_bad_files)
def backup_is_a_rescue_copy(life):
    """ddrescue leaves zeros where it cannot read."""
    file, bad = life.random.choice(_backups_of_bad_files(life)).file, life.truth.bad()
    content = bytearray(file.held)
    for place, part in file.sectors():
        if meets(place, bad):
            content[part] = bytes(len(content[part]))
    path = life.host.backups / life.new_name("rescued-{}")
    path.write_bytes(content)
    life.truth.backups = [backup for backup in life.truth.backups if backup.file is not file]
    life.truth.backups.append(Backup(str(path), file, bytes(content)))
    return file.name


def calm_down(life):
    """End all that a person would see to before mending, and let traps become sound."""
    host = life.host
    if host.state_is_full:
        free_state_disk(life)
    host.stop_service()
    set_clock_right(life)
    if host.names_swapped or not host.plugged or life.disk.size_bytes < FILESYSTEM_BYTES:
        _come_back_with(life, DISK_BYTES)
    for place in life.truth.traps:  # for a trap, the only advice is a new disk
        life.disk.heal(place.start, len(place))
