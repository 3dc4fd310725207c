"""The daemon's parity, and the one plan of `scrubd-mend`: their steps and their rules."""

import os
import time
from pathlib import Path

from tests.life import admin, owner, world
from tests.life.host import DISK_BYTES, kill_with_children
from tests.life.rules import rule
from tests.life.steps import has_findings, step, whole
from tests.life.truth import BLOCK, MIB, SECTOR, meets, span, span_of


def _keeps_parity(life):
    return life.host.policy["parity"]


def _small_files(life):
    return [file for file in life.truth.files if len(file.content) <= 16 * BLOCK]


@step(0.6)
def switch_parity(life):
    return admin.configure(life, parity=not _keeps_parity(life), signatures=True)


@step(3, _small_files, harms=True)
def rot_a_small_file(life):
    return world.rot(life, life.random.choice(_small_files(life)))


@step(2, whole, harms=True)
def scratch(life):
    """Bad sectors at a regular distance, in whatever files lie there."""
    first, stride_bytes = world.some_sector(life), life.random.choice((1, 8, 24, 700)) * SECTOR
    places = [span(first.start + n * stride_bytes) for n in range(life.random.randrange(2, 6))]
    return "; ".join(world.make_bad(life, place) for place in places if life.truth.file_at(place))


def _stores(life):
    return sorted(life.host.state.glob("columns/*"))


@step(1, _stores, harms=True)
def damage_parity(life):
    path = life.random.choice(_stores(life))
    life.truth.protected = False
    with open(path, "r+b") as file:
        for _ in range(life.random.choice((1, 30))):
            file.seek(life.random.randrange(path.stat().st_size))
            file.write(life.random.randbytes(1))
    return path.name


def _must_come_back(life):
    """Return the damage that parity has no excuse to leave."""
    host, truth = life.host, life.truth
    is_calm = not (host.lazytime or host.names_swapped or truth.clock_was_wrong or truth.traps)
    is_ready = host.filesystem.mends_in_place and host.mounted != "ro"
    if not (truth.protected and is_calm and is_ready and life.disk.size_bytes == DISK_BYTES):
        return []
    listed = [span_of(one) for one in truth.listed["errors"] if one["status"] != "healed"]
    damage = truth.failing() + [place for file in truth.files for place in file.wrong()]

    def is_simple(file, place):
        segment = truth.segment_at(place)
        blocks = {other.start // BLOCK for other in damage if meets(other, [segment])}
        is_disturbed = meets(segment, truth.writes[file.signed.writes_before :] + truth.marginal)
        return len(blocks) <= 2 and not is_disturbed and meets(place, listed)

    wanted = []
    for file in owner.large(truth.files) if truth.segment_bytes == MIB else ():
        its = [place for place in damage if meets(place, file.places)]
        is_old = file.old and not file.touched and file.signed and file.signed.held == file.content
        if is_old and all(is_simple(file, place) for place in its):
            wanted += its
    return wanted


@step(lambda life: 25 if _keeps_parity(life) else 3, owner.writable, has_findings, always=True)
def mend_all(life):
    wanted = _must_come_back(life)
    life.mend()
    left = life.truth.failing() + [place for file in life.truth.files for place in file.wrong()]
    for place in wanted:
        if meets(place, left):
            life.breaks("an_old_file_gets_its_bytes_back", f"byte {place.start} is still damaged")
    return f"{len(wanted)} sectors had to come back"


def _tree_of_backups(life):
    """It has some copy of each file that has one, which may be stale."""
    tree = life.host.backups / life.new_name("tree-{}")
    tree.mkdir()
    backups = life.random.sample(life.truth.backups, len(life.truth.backups))
    for file, backup in {backup.file: backup for backup in backups}.items():
        os.link(backup.path, tree / file.name)
    return tree


@step(8, owner.writable, has_findings, lambda life: life.truth.backups)
def mend_from_tree(life):
    life.mend("--from", _tree_of_backups(life))


@step(3, owner.writable, has_findings, harms=True)
def kill_during_mend(life):
    words = ["--from", _tree_of_backups(life)] * bool(life.truth.backups)
    after_s = life.random.random() * 0.05

    def kill(process):
        while process.poll() is None and not life.disk.writes():
            time.sleep(0.002)
        time.sleep(after_s)
        kill_with_children(process)

    life.run("scrubd-mend", life.host.device, *words, "--yes", "--json", meanwhile=kill)
    life.mend(*words)


@step(6, whole, has_findings, _keeps_parity)
def make_repaired_copies(life):
    life.mend("--to", life.host.backups / life.new_name("repaired-{}"))


@rule("mend")
def a_whole_copy_is_right(life, said):
    """Damage that scrubd could not know of is copied with the rest."""
    folder = said.value_of("--to")
    for result in said.results("copied"):
        file = life.truth.file_at(span_of(result))
        path = next(path for name in file.names if os.path.exists(path := f"{folder}/{name}"))
        copy = Path(path).read_bytes()
        if len(copy) != len(file.content):
            yield f"{path} is called a whole copy, and has another size"
        for place, part in file.sectors():
            is_known = meets(place, [span_of(result)]) and file.signed and life.truth.protected
            excused = file.signed.held if is_known else file.held
            if copy[part] not in (file.content[part], excused[part]):
                yield f"{path} is called a whole copy, and is wrong at {part.start}"


@rule("mend")
def making_copies_writes_nothing(life, said):
    if "--to" in said.words and said.wrote and not life.host.mounted:
        yield f"byte {said.wrote[0].start} was written"


@rule("mend")
def no_known_rot_is_left_in_a_healed_place(life, said):
    healed = [span_of(result) for result in said.results("healed")]
    for file in life.truth.files if life.truth.protected else ():
        for place in file.wrong(since=file.signed.held) if file.signed else ():
            if meets(place, healed) and not meets(place, said.bad_before):
                yield f"byte {place.start} is healed, and {file.name} is still rotten there"
