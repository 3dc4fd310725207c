"""Files are named on any mounted filesystem that tells where they lie, and on exfat-fuse."""

import contextlib
import json
import os
import random
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.linux import fsmap
from scrubd.linux.known_traps import keeping_off
from scrubd.linux.volume import Volume
from scrubd.stack.layers.mounted import layer, walk
from scrubd.stack.location import locate
from scrubd.stack.queries import TimeLimit
from tests.rigs.command import SCRUBD
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, mounted, run
from tests.rigs.needs import REPOSITORY, need_tools
from tests.rigs.shelf import contents, shelf_disk_fixture  # noqa: F401

PAGE = 4 * KIB
# ntfs-3g answers FIBMAP alone. Both have layers of their own, which the tests go round.
MAKERS = {"ext4": EXT4, "ntfs-3g": ("mkntfs", "-qQ", "-c", "4096")}


def page(name, number):
    return random.Random(f"{name} {number}").randbytes(PAGE)


def interleave(folder, names, turns=6, pages=3):
    """Write the files by turns, so that each lies in several pieces."""
    for turn in range(turns):
        for name in names:
            (path := Path(folder, name)).parent.mkdir(exist_ok=True)
            with path.open("ab", buffering=0) as file:
                file.write(b"".join(page(name, turn * pages + n) for n in range(pages)))
                os.fsync(file.fileno())


def places_of(device, names):
    """Return by its offset the file that each page is of, going by the bytes on the device."""
    data = subprocess.check_output(["dd", f"if={device}", "iflag=direct", "bs=1M", "status=none"])
    known = {page(name, number): name for name in names for number in range(18)}
    pages = ((at, data[at : at + PAGE]) for at in range(0, len(data), PAGE))
    return {at: known[content] for at, content in pages if content in known}


def walked(device, kind="other"):
    volume = Volume.at(device)
    left, answers = RangeSet.of([volume.whole]), []
    for answer in layer.explain(volume, kind, left, TimeLimit(60)):
        answers.append(answer)
        left.remove(answer.extent)
    return answers


def named(answers, folder):
    files = (answer for answer in answers if answer.kind == "file")
    return {
        at: os.path.relpath(file.paths[0], folder)
        for file in files
        for at in range(*file.extent, PAGE)
    }


@pytest.mark.parametrize(
    ("kind", "questions"), [("ext4", 999), ("ntfs-3g", 10**6), ("ntfs-3g", 99)]
)
def test_the_walk_finds_each_block_and_changes_no_time(
    plain_loop, tmp_path, monkeypatch, kind, questions
):
    monkeypatch.setattr(walk, "_QUESTIONS_MAX", questions)
    device, names = plain_loop(16 * MIB).path, ["a", "sub/b", "sub/two\nlines"]
    run(*MAKERS[kind], device)
    options = "strictatime" if kind == "ext4" else "noatime"
    with mounted(device, tmp_path / "m", "-t", kind, "-o", options) as folder:
        interleave(folder, names)
        os.symlink("/usr", f"{folder}/link")
        os.mkfifo(f"{folder}/pipe")
        os.utime(f"{folder}/sub", (1e9, 1e9))
        answers = walked(device)
        assert named(answers, folder) == places_of(device, names)
        assert {answer.kind for answer in answers} == {"file", "unknown"}
        assert os.stat(f"{folder}/sub").st_atime == 1e9


def test_a_place_is_not_said_to_be_in_no_file_while_a_mount_hides_some(plain_loop, tmp_path):
    device = plain_loop(16 * MIB).path
    run(*EXT4, device)
    with mounted(device, tmp_path / "m") as folder:
        interleave(folder, ["sub/b"], turns=1)
        hiding = mounted("none", f"{folder}/sub", "-t", "tmpfs")
        with hiding, pytest.raises(ScrubdError, match="another mount hides"):
            walked(device)


def test_a_fuse_driver_that_would_note_each_listing_is_not_walked(plain_loop, tmp_path):
    run(*MAKERS["ntfs-3g"], device := plain_loop(16 * MIB).path)
    noting = mounted(device, tmp_path / "m", "-t", "ntfs-3g")
    with noting, pytest.raises(ScrubdError, match="last access"):
        walked(device)


def test_a_large_file_takes_few_questions(plain_loop, tmp_path, monkeypatch):
    device, calls, ioctl = plain_loop(16 * MIB).path, [], fsmap.fcntl.ioctl
    run(*EXT4, device)
    with mounted(device, tmp_path / "m") as folder, open(f"{folder}/a", "wb", 0) as file:
        file.write(b"x" * 4 * MIB)
        os.fsync(file.fileno())
        runs = [use.extent for use in fsmap.file_map(file.fileno()).runs]
        monkeypatch.setattr(fsmap.fcntl, "ioctl", lambda *a: calls.append(a) or ioctl(*a))
        found = fsmap.cluster_runs(file.fileno(), PAGE, 64, lambda: None)
    assert RangeSet.of(found) == RangeSet.of(runs) and len(calls) < 20 + 15 * len(runs)


def exfat(device, folder, *options):
    need_tools("mount.exfat-fuse")
    return mounted(device, folder, "-t", "exfat-fuse", *options)


def test_exfat_is_read_from_its_folders_where_its_driver_cannot_tell(plain_loop, tmp_path):
    device = plain_loop(16 * MIB).path
    names = ["a", "Fotos/" + "süß 😀 " * 9 + "b", *(f"many/{n}" for n in range(50))]
    run("mkfs.exfat", device)
    (closed,) = locate(device, [Extent(8 * MIB, 8 * MIB + 512)])
    assert closed.next_step("DISK").command.startswith(f"mount -o ro,X-mount.mkdir {device} ")
    with exfat(device, tmp_path / "m") as folder:
        interleave(folder, names[:2])
        interleave(folder, names[2:], turns=1)
        answers = [one.trail.answer for one in locate(device, [Extent(0, 16 * MIB)])]
        assert named(answers, folder) == places_of(device, names)
        assert answers[0].kind == "metadata" and "free" not in {one.kind for one in answers}
        born_s = next(one.born_s for one in answers if one.paths == (f"{folder}/a",))
        assert abs(born_s - os.stat(f"{folder}/a").st_mtime) < 60
        with keeping_off(lambda: {device: RangeSet.of([Extent(9 * MIB, 9 * MIB + 512)])}):
            assert "trap" in locate(device, [Extent(8 * MIB, 8 * MIB + 512)])[0].what


def test_the_printed_commands_restore_a_file_on_exfat_and_clear_its_sector(rig, daemon, tmp_path):
    disk = rig(16 * MIB, seed=None)
    run("mkfs.exfat", disk.path)
    with exfat(disk.path, tmp_path / "m") as folder:
        interleave(folder, ["sub/it's"], turns=1)
        photo, backup = Path(folder, "sub/it's"), tmp_path / "backup"
        shutil.copy2(photo, backup)
        disk.fail(min(places_of(disk.path, ["sub/it's"])), PAGE)
        disk.fail(12 * MIB, PAGE)
        scrubd = daemon(disk, policy=ONE_PASS)
        scrubd.wait_for(passes=1)
        scrubd.wait(lambda: all(e["locations"] for e in scrubd.ask("errors")["errors"]))
        own = f'scrubd() {{ {" ".join(SCRUBD)} "$@" -c {scrubd.config_path}; }}'
        for program in ("cp", "shred", "mountpoint"):
            command = json.loads(scrubd.run("locate", "--json").stdout)["locations"][0]["command"]
            assert f"{program} " in command
            pasted = f"{own}; {command.replace('BACKUP_FILE', str(backup))}"
            subprocess.run(["bash", "-c", pasted], cwd=REPOSITORY, capture_output=True)
            if program == "shred":
                scrubd.wait(lambda: len(scrubd.errors("healed")) == 1, "the file's sector")
        scrubd.wait(lambda: scrubd.run("errors").returncode == 0, "no open finding")
        assert list(Path(folder).rglob("*")) == [photo.parent, photo]
        assert photo.read_bytes() == backup.read_bytes()


def test_new_files_on_exfat_pass_and_a_flipped_bit_leads_to_a_restored_file(
    shelf_disk, daemon, tmp_path
):
    disk, link, folder = shelf_disk("exfat", ()), tmp_path / "link", tmp_path / "m"
    os.truncate(disk.image, 16 * MIB)
    run("mkfs.exfat", disk.image)
    scrubd = daemon(link, policy={"first_pass": "off", "signatures": "on"}, start=False)
    (backup := tmp_path / "backup").write_bytes(contents("old"))
    os.utime(backup, (1e9, 1e9))

    @contextlib.contextmanager
    def plugged(*options):
        link.unlink(missing_ok=True)
        link.symlink_to(disk.plug())
        with exfat(link, folder, *options):
            yield
        disk.unplug()

    def verify():
        [result] = json.loads(scrubd.run("verify", link, "--json").stdout)["disks"]
        return result

    for name, size_bytes in (("old", 5 * MIB), ("new", 2 * MIB)):
        with plugged():
            (folder / name).write_bytes(contents(name, size_bytes))
            os.utime(folder / name, (1e9, 1e9))
        if name == "old":
            time.sleep(2.1)  # a file that is born within 2 s of its signature is not judged
        with plugged("-o", "ro"):
            assert verify()["verdict"] == "passed"
    disk.flip("old")
    with plugged():
        assert verify()["corrupt_files"] == [f"{folder}/old"]
        for _ in range(2):  # the copy, and then the end of the damaged file
            (place,) = json.loads(scrubd.run("locate", "--json").stdout)["locations"]
            run("bash", "-c", place["command"].replace("BACKUP_FILE", str(backup)))
        scrubd.run("errors", "--ack")
        assert verify()["errors"] == [] and (folder / "old").read_bytes() == contents("old")
