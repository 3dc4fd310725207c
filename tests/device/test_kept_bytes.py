"""A disk in use gets its lost and rotten blocks back from the daemon's parity."""

import json
import mmap
import os
import random
import sqlite3
import stat
from collections import defaultdict
from contextlib import closing

import pytest

from scrubd.mend.main import main as mend_main
from tests.conftest import SOAK, soak_only
from tests.device.test_parity_upkeep import parity_disk  # noqa: F401
from tests.life.filesystems import FILESYSTEMS, cut_power
from tests.rigs.command import MEND
from tests.rigs.filesystems import mounted, run
from tests.rigs.loop import Loop
from tests.rigs.mending import Mender
from tests.rigs.needs import shared_data
from tests.rigs.parity import Shelf, run_main
from tests.rigs.protected import BLOCK, KIB, MIB, POLICY, lone_disk_fixture, noise  # noqa: F401

IN_PLACE = ["ext4", *["xfs"] * SOAK]
AS_A_COPY = ["--to", "FOLDER"]


def media(count, size_bytes=2 * MIB):
    return {f"photos/{n}.jpg": noise(n, size_bytes + n) for n in range(count)}


def use(lone):
    """Delete a twentieth of the files, and then add a tenth."""
    names = sorted(name for name in lone.files if name.startswith("photos/"))
    size_bytes = len(lone.files[names[0]])
    for name in random.Random(0).sample(names, -(-len(names) // 20)):
        lone.delete(name)
    lone.flush()
    for number in range(-(-len(names) // 10)):
        lone.write(f"new/{number}.jpg", noise(f"new {number}", size_bytes))
    lone.flush()
    return [name for name in names if name in lone.files]


def statuses(results):
    return {result["status"] for result in results.values()}


@pytest.mark.parametrize("kind", IN_PLACE)
def test_lost_and_rotten_blocks_come_back_while_mounted(lone_disk, daemon, kind):
    notes = {f"notes/{n}.txt": noise(f"note {n}", 900) for n in range(8)}
    lone = lone_disk(kind, media(5) | notes).protect(daemon)
    first, second, *_ = use(lone)
    lone.write("notes/new.txt", noise("beside them", 900))
    lone.flush()
    lone.lose(lone.middle(first))
    lone.lose(lone.middle(first) + 128 * KIB + 512, 512)
    lone.disk.corrupt(rotten := lone.middle(second) + 7)
    lone.disk.corrupt(lone.place("notes/3.txt", 100))
    wrong_block, before = lone.disk.peek(rotten - rotten % 512, 512), lone.stamps()
    lone.verify()
    damaged = {first, second, "notes/3.txt"}
    assert lone.commands() == {name: [] for name in damaged}
    lone.scrubd.wait(lambda: "finding located" in lone.scrubd.log(), "the first message")
    told = [line for line in lone.scrubd.log().splitlines() if "finding located" in line]
    assert all("can be had back" in line for line in told)
    for command in ("status", "errors", "locate"):
        assert "can be had back" in " ".join(lone.scrubd.run(command).stdout.split()), command
    assert {stat.S_IMODE(path.stat().st_mode) for path in lone.kept()} == {0o600}

    lone.disk.clear_log()
    code, results = lone.mends()
    assert (code, statuses(results), lone.open_findings()) == (0, {"healed"}, [])
    assert sum(read.length for read in lone.disk.reads()) < lone.disk.size_bytes / 2
    assert wrong_block in [p.read_bytes() for p in lone.scrubd.state_dir.glob("mend/*/*-at-byte-*")]
    assert not lone.kept()
    after = lone.stamps()
    assert {name for name in before if before[name] != after[name]} == damaged
    assert all(before[name][0] == after[name][0] for name in damaged)

    # That write was no edit, so the file's next bad sector heals too, found by any command.
    lone.lose(lone.middle(second) + 200 * KIB)
    lone.scrubd.run("scan", lone.disk.path)
    lone.scrubd.wait(lambda: lone.commands() == {second: []}, "the advice")
    assert lone.mends()[0] == 0
    assert not lone.wrong_files()


def edit_in_place(lone, name, at):
    with open(lone.top / name, "r+b") as file:
        os.pwrite(file.fileno(), noise("edit", BLOCK), at)


def edit_by_mmap(lone, name, at):
    with open(lone.top / name, "r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        view[at : at + BLOCK] = noise("edit", BLOCK)


def edit_and_date_back(lone, name, at):
    before = (lone.top / name).stat()
    edit_in_place(lone, name, at)
    os.utime(lone.top / name, ns=(before.st_atime_ns, before.st_mtime_ns))


def database(folder):
    with closing(sqlite3.connect(folder / "db")) as connection, connection:
        connection.execute("create table rows (number, data)")
        connection.executemany(
            "insert into rows values (?, ?)", ((n, noise(n, 900)) for n in range(400))
        )
    return (folder / "db").read_bytes()


@pytest.mark.parametrize("kind", IN_PLACE)
def test_old_bytes_are_never_written_and_go_only_to_a_copy(lone_disk, daemon, tmp_path, kind):
    files = media(5) | {"db": database(tmp_path), "one-block": noise("one", 3000)}
    lone = lone_disk(kind, files).protect(daemon)
    edits = dict(zip(media(3), (edit_in_place, edit_by_mmap, edit_and_date_back), strict=True))
    for name, edit in edits.items():
        edit(lone, name, lone.amid(name))
    with closing(sqlite3.connect(lone.top / "db")) as connection, connection:
        connection.execute("update rows set data = ? where number = 200", [noise("row", 900)])
    lone.delete("photos/4.jpg")
    lone.flush()
    lone.write("newer", noise("newer", BLOCK * 2))
    lone.flush()
    row = (lone.top / "db").read_bytes().index(noise("row", 900)) // BLOCK * BLOCK
    places = {name: lone.amid(name) for name in edits} | {"db": row, "newer": 0, "one-block": 0}
    lost = {name: lone.lose(lone.place(name, at)) for name, at in places.items()}
    lone.verify()
    offered = {name for name, words in lone.commands().items() if words == AS_A_COPY}
    assert offered >= set(edits)
    assert "newer" not in offered
    assert "can be had back" not in json.dumps(lone.places())

    code, results = lone.mends()
    assert (code, statuses(results)) == (3, {"unreadable"})
    assert {offset for offset, *_ in lone.disk.failing()} == set(lost.values())
    assert all(results[lost[name]]["command"].endswith(" --to FOLDER") for name in offered)
    code, results = lone.mends("--to", lone.copies)
    assert code == 3
    for name in offered:
        assert results[lost[name]]["status"] == "unproven"
        assert "as it was on" in results[lost[name]]["message"]
    assert all((lone.copies / name).read_bytes() == files[name] for name in edits)
    assert not (lone.copies / "newer").exists()


@soak_only
def test_an_edit_after_the_plan_stops_the_write(lone_disk, daemon):
    lone = lone_disk("ext4", media(2), 16 * MIB).protect(daemon)
    lone.disk.corrupt(place := lone.middle("photos/0.jpg"))
    lone.verify()
    with lone.asking() as process:
        edit_and_date_back(lone, "photos/0.jpg", lone.amid("photos/0.jpg"))
        lone.flush()
        process.communicate(b"y\n")
    assert process.returncode == 1
    assert lone.disk.peek(place, BLOCK) == noise("edit", BLOCK)


@soak_only
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_file_that_was_moved_gets_no_bytes_of_its_new_place(lone_disk, daemon, kind):
    small = {f"small/{n}": noise(n, 3000) for n in range(6)}
    lone = lone_disk(kind, media(3) | small).protect(daemon)
    lone.delete("small/0")
    lone.flush()
    moved = {"photos/0.jpg": MIB, "small/3": 0}
    for name in moved:
        before = lone.place(name)
        FILESYSTEMS[kind].move(lone.top / name)
        assert lone.place(name) != before
    lone.flush()
    lost = {lone.lose(lone.place(name, at)) for name, at in moved.items()}
    lone.verify()
    assert [] not in lone.commands().values()
    assert "healed" not in statuses(lone.mends()[1])
    assert {offset for offset, *_ in lone.disk.failing()} == lost


@soak_only
def test_a_block_that_two_files_share_comes_back_once_unmounted(lone_disk, daemon):
    lone = lone_disk("xfs", media(2))
    lone.mount()
    run("cp", "--reflink=always", lone.top / "photos/0.jpg", lone.top / "clone")
    lone.files["clone"] = lone.files["photos/0.jpg"]
    lone.unmount()
    lone.protect(daemon)
    lost = lone.lose(lone.middle("clone"))
    lone.verify()
    assert lone.mends()[1][lost]["command"].endswith(" --to FOLDER")
    assert lone.mends("--to", lone.copies)[0] == 0
    assert (lone.copies / "clone").read_bytes() == lone.files["clone"]
    lone.unmount()
    assert lone.mends()[0] == 0
    assert not lone.wrong_files()


@soak_only
def test_lazytime_counts_only_once_its_mount_has_ended(lone_disk, daemon):
    lone = lone_disk("ext4", media(3), options="noatime,lazytime").protect(daemon)
    use(lone)
    first, second = (name for name in media(3) if name in lone.files)
    lone.lose(lone.middle(first))
    lone.verify()
    assert lone.mends()[0] == 0
    lost = lone.lose(lone.middle(second))
    lone.scrubd.run("scan", lone.disk.path)
    lone.scrubd.kill()
    cut_power(lone.top)
    lone.unmount()
    lone.options = "noatime"
    lone.mount()
    assert "lazytime" in lone.mends()[1][lost]["message"]


@soak_only
def test_a_disk_that_was_not_written_needs_no_filesystem(rig, daemon):
    """With no service, `verify` rebuilds. One run's writes do not spoil the next one's proof."""
    disk = rig(8 * MIB)
    mender, whole = Mender(disk, daemon(disk, policy=POLICY, start=False)), disk.peek(0, 8 * MIB)
    mender.scrubd.run("verify", disk.path)
    for offset in (MIB + BLOCK, 5 * MIB):
        disk.corrupt(offset)
        disk.fail(offset, BLOCK)
    mender.scrubd.run("verify", disk.path)
    assert "can be had back" in " ".join(mender.scrubd.run("status").stdout.split())
    for store in mender.scrubd.state_dir.glob("columns/*.columns"):
        store.unlink()
    assert [mender.mend("--yes", "--at", at).returncode for at in (MIB + BLOCK, 5 * MIB)] == [0, 0]
    assert mender.contents() == whole


@soak_only
@pytest.mark.parametrize("trouble", ["sleeps", "hangs"])
def test_a_rebuild_waits_for_the_disk_of_the_parity(rig, daemon, parity_disk, trouble):  # noqa: F811
    (holder, folder), disk = parity_disk(), rig(8 * MIB)
    mender = Mender(disk, daemon(disk, policy=POLICY | {"parity": str(folder)}, start=False))
    running, whole = mender.scrubd, mender.contents()
    running.run("verify", disk.path)
    run("sync", "-f", folder)
    holder.clear_log()
    if trouble == "sleeps":
        running.configure(
            disks=[disk, {"match": holder, "sleeps": True, "skip": True, "parity": "off"}]
        )
    running.start()
    if trouble == "hangs":
        holder.hang()
    disk.fail(3 * MIB, BLOCK)
    disk.corrupt(3 * MIB)
    running.run("scan", disk.path)

    def places():
        return [place for error in running.ask("errors")["errors"] for place in error["locations"]]

    running.wait(places, "the search")
    assert "rebuilt" not in places()[0]
    if trouble == "sleeps":
        assert not holder.log()
        run("dd", f"if={holder.path}", "of=/dev/null", "bs=4k", "count=1", "iflag=direct")
    holder.release()
    running.wait(lambda: "can be had back" in running.log(), "the second message")
    assert (mender.mend("--yes").returncode, mender.contents()) == (0, whole)


@soak_only
def test_metadata_that_is_not_proven_is_written_only_on_request(lone_disk, daemon):
    lone = lone_disk("ext4", media(2), 16 * MIB)
    run("tune2fs", "-O", "^has_journal", lone.disk.path)
    lone.protect(daemon, mounted=False)
    with open(lone.disk.path, "r+b") as device:  # so that the disk has been written
        os.pwrite(device.fileno(), lone.disk.peek(15 * MIB, BLOCK), 15 * MIB)
    whole = lone.contents()
    lost = lone.lose(int(run("dumpe2fs", "-g", lone.disk.path).split(":")[-1]) * BLOCK + 8 * BLOCK)
    lone.scrubd.run("scan", lone.disk.path)
    code, results = lone.mends()
    assert (code, results[lost]["command"].split()[2:]) == (
        3,
        ["--undo-changes", "--at", str(lost)],
    )
    assert statuses(lone.mends("--undo-changes", "--at", lost)[1]) == {"corrupt"}
    assert lone.contents() == whole


@soak_only
def test_under_encryption_the_bytes_go_to_the_disk_itself(lone_disk, daemon, monkeypatch):
    """A loop device stands in for the mapping. The file's cache must not keep the rot."""
    lone = lone_disk("ext4", media(2), 16 * MIB).protect(daemon, mounted=False)
    monkeypatch.setattr("scrubd.mend.parity.from_kept.is_encrypted", lambda trail: True)
    upper, file = Loop.attach(lone.disk.path, "--direct-io=on"), lone.top / "photos/1.jpg"
    try:
        with mounted(upper.path, lone.top, "-o", "noatime"):
            lone.disk.corrupt(lone.middle("photos/1.jpg"))
            lone.verify()
            assert file.read_bytes() != lone.files["photos/1.jpg"]
            before = lone.stamps()
            assert run_main(mend_main, "scrubd-mend", *lone.argv("--yes")[len(MEND) :]).code == 0
            assert (file.read_bytes(), lone.stamps()) == (lone.files["photos/1.jpg"], before)
    finally:
        upper.detach()
        upper.remove()


def test_a_parity_file_gives_copies_while_the_disk_is_mounted(rig, tmp_path):
    shelf = Shelf(rig(16 * MIB, seed=None), tmp_path)
    with shelf.mounted():
        shelf.lose(shelf.starts["photo"] + 300 * KIB)
        assert shelf.mend("--to", tmp_path / "copies").code == 0
    assert (tmp_path / "copies/photo").read_bytes() == shelf.contents["photo"]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ntfs", "noatime"),
        ("btrfs", "noatime,compress=zstd"),
        *[("btrfs", f"noatime,compress={name}") for name in ("zlib", "lzo") if SOAK],
    ],
)
def test_a_filesystem_that_cannot_be_written_gives_copies(lone_disk, daemon, kind, options):
    chance = random.Random(0)
    text = b"".join(chance.choice([b"yes ", b"no ", b"perhaps "]) for _ in range(200_000))
    lone = lone_disk(kind, media(3) | {"logs/text": text}, options=options)
    lone.mount()
    (lone.top / "photos/0.jpg").chmod(0o640)
    lone.unmount()
    lone.protect(daemon)
    lone.write("new.jpg", noise("new", MIB))
    lone.flush()
    lone.lose(lone.middle("photos/0.jpg"))
    lone.disk.corrupt(lone.middle("photos/1.jpg") + 5)
    lone.lose(compressed_place(lone, "logs/text") if kind == "btrfs" else lone.place("logs/text"))
    lone.verify()
    damaged = {"photos/0.jpg", "photos/1.jpg", "logs/text"}
    assert lone.commands() == dict.fromkeys(damaged, AS_A_COPY)
    assert all(r["command"].endswith(" --to FOLDER") for r in lone.mends()[1].values())
    assert lone.mend("--to", lone.top / "here").returncode == 1

    lone.flush()
    lone.disk.clear_log()
    code, results = lone.mends("--to", lone.copies)
    assert (code, statuses(results)) == (0, {"copied"})
    assert not lone.disk.failed_reads()
    assert not lone.disk.writes()
    for name in damaged:
        copy, original = (lone.copies / name).stat(), (lone.top / name).stat()
        assert (lone.copies / name).read_bytes() == lone.files[name]
        assert (copy.st_mode, copy.st_mtime_ns) == (original.st_mode, original.st_mtime_ns)
    (lone.copies / "photos/0.jpg").write_bytes(b"another file")
    assert statuses(lone.mends("--to", lone.copies)[1]) == {"copied", "refused"}
    assert (lone.copies / "photos/0.jpg").read_bytes() == b"another file"


def test_a_copy_gets_past_a_sector_that_fails_now_and_then(lone_disk, daemon):
    lone = lone_disk("ext4", {"film": noise("film", 6 * MIB)}).protect(daemon)
    lone.lose(lone.middle("film"))
    lone.verify()
    lone.scrubd.stop()
    lone.disk.fail(lone.place("film", 5 * MIB), 512, times=2)
    assert lone.mends("--to", lone.copies)[0] == 0
    assert (lone.copies / "film").read_bytes() == lone.files["film"]


def compressed_place(lone, name):
    """Return where the second block lies of what btrfs has stored of a file."""
    address = FILESYSTEMS["ext4"].runs(lone.top / name)[0].offset_bytes + BLOCK
    listing = run("btrfs-map-logical", "-l", address, "-b", BLOCK, lone.disk.path)
    return int(listing.split("physical ")[1].split()[0])


@soak_only
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_twenty_rotten_files_are_named_and_put_right(lone_disk, daemon, kind):
    notes = {f"notes/{n}.txt": noise(f"note {n}", 200 + 97 * n) for n in range(120)}
    lone = lone_disk(kind, media(60, 2 * MIB) | notes, 192 * MIB).protect(daemon)
    chance, signed = random.Random(1), lone.contents()
    rotten = chance.sample(use(lone), 20)
    for number in range(12):
        lone.write(f"notes/new {number}.txt", noise(f"new note {number}", 900))
    lone.flush()
    small, now = by_segment(lone, notes), lone.contents()
    places = [lone.place(name, chance.randrange(len(lone.files[name]))) for name in small]
    for name in rotten:  # anywhere but beside a deleted file's blocks that were used again
        anywhere = (lone.place(name, chance.randrange(2 * MIB)) for _ in range(100))
        places.append(next(at for at in anywhere if not is_overwritten(signed, now, at // MIB)))
    for at in places:
        lone.disk.corrupt(at, chance.randrange(8))
    before = lone.stamps()
    lone.verify()
    assert lone.named() == {*rotten, *small}
    code, results = lone.mends()
    assert (code, lone.named()) == (0, set()), str([r for r in results.values() if r["command"]])
    after = lone.stamps()
    assert {name for name in before if before[name] != after[name]} == {*rotten, *small}
    assert not lone.wrong_files()
    lone.verify()
    assert not lone.open_findings()


def is_overwritten(signed, now, segment):
    starts = range(segment * MIB, (segment + 1) * MIB, BLOCK)
    return any(signed[at : at + BLOCK] not in (now[at : at + BLOCK], bytes(BLOCK)) for at in starts)


def by_segment(lone, names):
    """Return one of these files for each segment in which some begin."""
    return list({lone.place(name) // MIB: name for name in names}.values())


@soak_only
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
@pytest.mark.parametrize("sector_bytes", [4096, 512])
def test_the_pending_lists_of_real_drives(lone_disk, daemon, kind, sector_bytes):
    """Each MiB that a drive lists goes to a MiB of an old file, with the same sectors bad."""
    lines = map(json.loads, shared_data("field-data/bad-sectors.jsonl").read_text().splitlines())
    drives = [d for d in lines if d["source"].startswith("pending") and d["sector"] == sector_bytes]
    wanted = [sectors_by_mib(drive) for drive in drives]
    count = sum(map(len, wanted)) // 5 + 10
    lone = lone_disk(kind, media(count, 8 * MIB), (count * 10 + 64) * MIB, sector_bytes)
    lone.protect(daemon)
    whole = [
        start
        for name in use(lone)
        for _, at, length in lone.runs(name)
        for start in range(at + -at % MIB, at + length - MIB + 1, MIB)
    ]
    random.Random(2).shuffle(whole)
    planted = [
        [start + at for within in drive.values() for start in [whole.pop()] for at in within]
        for drive in wanted
    ]
    right = {at: lone.disk.peek(at, sector_bytes) for drive in planted for at in drive}
    for offset in right:
        lone.lose(offset, sector_bytes)
    lone.verify()
    lone.mends()
    still = [(f["offset_bytes"], f["length_bytes"]) for f in lone.open_findings()]
    unlisted = {at for at in right if not any(0 <= at - start < n for start, n in still)}
    assert all(lone.disk.peek(at, sector_bytes) == right[at] for at in unlisted)
    back = sum(unlisted.issuperset(drive) for drive in planted)
    room_bytes = sum(p.stat().st_size for p in lone.scrubd.state_dir.glob("columns/*.columns"))
    print(f"{kind}: {back} of {len(drives)} drives, for {room_bytes / lone.disk.size_bytes:.2%}")
    assert room_bytes <= lone.disk.size_bytes / 100
    assert back >= 0.82 * len(drives) or len(drives) < 10


def sectors_by_mib(drive):
    found = defaultdict(list)
    for offset, length in drive["runs"]:
        for at in range(offset, offset + length, drive["sector"]):
            found[at // MIB].append(at % MIB)
    return found
