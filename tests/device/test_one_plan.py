"""`scrubd-mend DISK`, with or without a backup's folder: one plan for all of a disk's findings."""

import os
import random
import re
import shlex
import time

import pytest

from scrubd.mend.plan import subject
from scrubd.stack import queries
from tests.conftest import SOAK
from tests.rigs import forks
from tests.rigs.command import MEND
from tests.rigs.filesystems import run
from tests.rigs.mending import BLOCK, MIB, SIZE_BYTES, TINY_XFS
from tests.rigs.needs import find_tool
from tests.rigs.parity import overwrite, parity
from tests.rigs.photo_disk import PhotoDisk

SCREEN_LINES = 24
KILLS = 67 if SOAK else 1  # for each of three mixes of ways


@pytest.fixture
def photos(rig, tmp_path):
    def make(count, size_bytes=SIZE_BYTES // 2, **options):
        return PhotoDisk(rig(size_bytes, seed=None), tmp_path, count, **options)

    yield make
    run("umount", "--lazy", tmp_path / "m", check=False)


def scratch(host, folder):
    """Make 27 sectors of 12 photos bad, two of free space and a folder's. Return those photos."""
    hit = list(host.starts)[:12]
    sectors = [host.starts[hit[n % 12]] + n // 12 * BLOCK + 1024 for n in range(27)]
    for sector in (*sectors, host.free, host.free + 8 * BLOCK, host.folder_block(folder)):
        host.disk.fail(sector, 512)
    assert host.verify().returncode == 3
    return hit


def follow(host, line):
    """Run a line that scrubd has printed, agree to its plan, and return its end."""
    for command in line.replace("BACKUP_FOLDER", str(host.tree)).split(" && "):
        program, *words = shlex.split(command)
        if program == "umount":
            run(program, *words)
    done = forks.run([*MEND, *words, "-c", host.scrubd.config_path], "y\n")
    assert done.stderr.count("[y/N]") == (": planned" in done.stdout), done.stdout + done.stderr
    return done


@pytest.mark.parametrize("is_mounted", [True, *[False] * SOAK])
@pytest.mark.parametrize("folder", ["photos/2001", *["photos/2000"] * SOAK])
def test_a_scratch_is_mended_by_the_few_commands_that_scrubd_prints(photos, folder, is_mounted):
    host = photos(120)
    if is_mounted:
        run("mount", "-o", "noatime", host.disk.path, host.point)
    scratch(host, folder)
    advice = host.scrubd.run("status").stdout
    done = follow(host, re.search(r"(?m)^ {4}(scrubd-mend .*)", advice)[1])
    if is_mounted:
        assert done.returncode == 3, done.stdout
        (line,) = set(re.findall(r"(?m)^ {6}(\S.*)", done.stdout))
        done = follow(host, line)
    assert (done.returncode, host.open_findings()) == (0, []), done.stdout
    host.assert_whole()


@pytest.mark.parametrize("kind", ["ext4", *["xfs"] * SOAK])
def test_a_mounted_filesystem_is_filled_only_on_request(photos, kind):
    options = {"mkfs": (*TINY_XFS, find_tool("mkfs.xfs"), "-qfK")} if kind == "xfs" else {}
    host = photos(2, SIZE_BYTES, **options)
    host.verify()
    with host.mounted():
        host.lose([*host.starts.values(), host.free])
        done = host.plan("--from", host.tree, "--yes")
        assert (done.code, host.open_findings()) == (3, [host.free]), done.out
        assert follow(host, done.out.splitlines()[-1]).returncode == 0
    assert host.open_findings() == []
    host.assert_whole()


def test_a_file_that_is_missing_and_one_that_is_older_are_named_and_left(photos):
    host = photos(120)
    missing, older, *others = scratch(host, "photos/2001")
    (host.tree / missing).rename(host.tree / os.path.basename(missing))  # another's, by its place
    os.utime(host.tree / older, (1e9, 1e9))

    alone = host.plan("--dry-run")
    assert (alone.code, len(alone.out.splitlines()) <= SCREEN_LINES) == (3, True), alone.out
    assert alone.out.endswith(f"scrubd-mend {host.disk.path} --from BACKUP_FOLDER\n"), alone.out
    one = host.results("--from", host.tree, "--file", f"/{others[0]}", "--dry-run")
    planned = [result["offset_bytes"] for result in one if result["status"] != "skipped"]
    assert planned == [host.starts[others[0]] + n * BLOCK + 1024 for n in range(3)]

    done = host.plan("--from", host.tree, "--yes")
    first_left = re.search(r"(?m)(^  \S.*,\n)?^.*: unreadable", done.out).start()
    left = " ".join(done.out[first_left:].split())
    assert (done.code, [name for name in host.photos if name in left]) == (3, [missing, older])
    assert ("no copy" in left, "older than the file" in left) == (True, True)
    lost = [host.starts[name] + n * BLOCK + 1024 for name in (missing, older) for n in range(3)]
    assert host.open_findings() == sorted(lost)
    assert not set(lost) & {start for start, _ in host.written()}


def test_the_damaged_disk_is_no_backup_of_itself(photos):
    host = photos(2)
    host.verify()
    name, sector = next(iter(host.starts.items()))
    host.lose([sector])
    (host.tree / name).unlink()
    (host.tree / name).symlink_to(host.point / name)
    with host.mounted():
        refused = host.plan("--from", host.point / "photos", "--yes")
        (result,) = host.results("--from", host.tree, "--yes")
    assert (refused.code, "is no backup" in refused.err) == (2, True)
    assert (result["status"], "damaged disk itself" in result["message"]) == ("unreadable", True)


def test_rot_is_put_right_only_by_copies_that_the_signature_proves(photos):
    host = photos(6, blocks=128, policy={"signatures": "on"})
    host.verify()
    first, second, innocent = list(host.starts)[2:5]
    for name in (first, second):
        host.disk.corrupt(host.starts[name] + 5000)
    assert host.verify().returncode == 3
    host.disk.clear_log()

    def spoil(name, data):
        times = (host.tree / name).stat()
        overwrite(host.tree / name, 9000, data)
        os.utime(host.tree / name, ns=(times.st_atime_ns, times.st_mtime_ns))

    for name in (first, second, innocent):
        spoil(name, b"rot in the backup")
    assert (host.plan("--from", host.tree, "--yes").code, host.written()) == (3, [])

    for name in (first, second, innocent):
        spoil(name, host.photos[name][9000:9100])
    done = host.plan("--from", host.tree, "--yes")
    assert (done.code, host.open_findings()) == (0, []), done.out
    assert host.written() == sorted((host.starts[name] + 4608, 512) for name in (first, second))
    assert "The data is whole" in host.verify().stdout
    host.assert_whole()


def test_a_parity_file_is_read_only_for_what_the_tree_has_left(photos, tmp_path):
    host = photos(2)
    host.verify()
    parity(host.scrubd.config_path, "make", host.disk.path, "-o", tmp_path / "disk.parity")
    contents = host.contents()
    (_, copied), (name, uncopied) = host.starts.items()
    (host.tree / name).unlink()

    host.lose([copied])
    done = host.plan("--from", host.tree, "--yes")
    assert (done.code, "Reading all" in done.err) == (0, False)

    host.lose([copied, uncopied])
    with open(os.open(host.disk.path, os.O_RDONLY | os.O_EXCL)):
        said = [one["message"] for one in host.results("--yes") if one["status"] != "skipped"]
    assert ["in use" in message for message in said] == [True, True], said
    done = host.plan("--from", host.tree, "--yes")
    assert (done.code, "Reading all" in done.err, host.open_findings()) == (0, True, []), done.out
    assert host.contents() == contents


def test_many_files_are_planned_with_one_search_and_fit_a_screen(photos, monkeypatch):
    files, findings = (300, 1000) if SOAK else (100, 200)
    host = photos(files)
    host.verify()
    host.lose(host.scattered(findings))
    calls = []

    def counting(name, function):
        return lambda *words, **more: (calls.append(name), function(*words, **more))[1]

    monkeypatch.setattr(queries, "run_tool", counting("tool", queries.run_tool))
    monkeypatch.setattr(subject, "climb", counting("search", subject.climb))
    done = host.plan("--from", host.tree, "--dry-run")
    assert (done.code, f"in {findings:,} places" in done.out) == (0, True), done.out
    assert len(done.out.splitlines()) <= SCREEN_LINES
    assert (calls.count("search"), calls.count("tool") < 40) == (1, True), calls.count("tool")


def without(contents, spans):
    masked = bytearray(contents)
    for start, length in spans:
        masked[start : start + length] = bytes(length)
    return masked


@pytest.mark.parametrize(
    "ways", ["a folder and free space", "a parity file", "the daemon's parity"]
)
@pytest.mark.timeout(1200)
def test_killed_at_any_moment_it_changes_no_sound_byte_and_a_second_run_finishes(
    photos, tmp_path, ways
):
    """Each plan also takes a file from the tree."""
    if "daemon" in ways:  # each photo lies in a segment of its own
        host = photos(3, 7 * MIB, blocks=256, policy={"parity": "on", "segment": "1MiB"})
    else:
        host = photos(3, 4 * MIB)
    host.verify()
    sectors = [start + 1024 for start in host.starts.values()]
    sectors += [sectors[0] + 2 * BLOCK]
    remade = []  # that need not get their old bytes back
    if "daemon" in ways:  # so many that some share a column
        sectors += [sectors[0] + number * BLOCK for number in range(3, 8)]
        (host.tree / max(host.starts)).unlink()
    elif "parity" in ways:
        parity(host.scrubd.config_path, "make", host.disk.path, "-o", tmp_path / "disk.parity")
        (host.tree / max(host.starts)).unlink()
    else:
        remade = [(host.folder_block("photos/2000"), BLOCK), (host.free, 512)]
        sectors += [start for start, _ in remade]
    lost = [(sector, 512) for sector in sectors] + remade
    contents, chance, work_s = host.contents(), random.Random(0), 0.0

    for _ in range(KILLS + 1):  # the first is not killed, and shows how long the work takes
        for sector in sectors:
            host.disk.corrupt(sector)
        host.lose(sectors)
        with host.asking("--from", host.tree) as process:
            began_s = time.monotonic()
            process.stdin.write(b"y\n")
            process.stdin.close()
            if not work_s:
                said = " ".join(os.fsdecode(process.stdout.read()).split())
                assert (process.wait(), "from its copy" in said) == (0, True), said
                work_s = max(write.end_s for write in host.disk.writes()) - began_s
                continue
            time.sleep(chance.uniform(0, 1.1 * work_s))
            process.kill()
        assert without(host.contents(), lost) == without(contents, lost)
        done = host.plan("--from", host.tree, "--yes")
        assert (done.code, host.disk.failing(), host.open_findings()) == (0, [], []), done.out
        assert without(host.contents(), remade) == without(contents, remade)
    run("e2fsck", "-fn", host.disk.path)
    host.assert_whole()
