"""`errors` and `locate --mapfile` name every damaged file, in a list that the real rsync takes."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from scrubd.core.codec import encode
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent, RangeSet
from scrubd.linux import fsmap
from scrubd.store.database import Store
from scrubd.store.records import DiskChange
from tests.rigs.command import scrubd as command
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.needs import need_tools
from tests.rigs.truth import MIB, PAGE

ODD = ["#hash", " space ", "back\\slash", "-r", "[a]*", os.fsdecode(b"latin \xe9")]


def fill(folder, names):
    """Return where each file starts."""
    for name in names:
        Path(folder, name).parent.mkdir(exist_ok=True)
        Path(folder, name).write_bytes(os.urandom(PAGE))
    run("sync", "-f", folder)
    starts = {}
    for name in names:
        with open(Path(folder, name), "rb") as file:
            starts[name] = fsmap.file_map(file.fileno()).runs[0].extent.start
    return starts


def listed(run_command, *words):
    """Return the bytes of a list, and what was said beside it."""
    done = run_command(*words, "--format", "files", errors="surrogateescape")
    assert done.returncode == 3, done.stderr
    return os.fsencode(done.stdout), done.stderr


def copied_by_rsync(names, source, tmp_path, *options):
    need_tools("rsync")
    shutil.rmtree(target := tmp_path / "copied", ignore_errors=True)
    subprocess.run(["rsync", *options, "--files-from=-", source, target], input=names, check=True)
    return {str(path.relative_to(target)) for path in target.rglob("*") if path.is_file()}


def test_a_scratch_fits_a_screen_and_rsync_takes_its_files(rig, daemon, tmp_path):
    disk, names = rig(16 * MIB, seed=None), [*ODD, "two\nlines", *(f"d/{n}" for n in range(5))]
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        starts = fill(folder, [*names, "sound"])
        shutil.copytree(folder, backup := tmp_path / "backup")
        in_folder = first_byte(f"{folder}/lost+found") + PAGE
        for at in (*(starts[name] for name in names), in_folder, 15 * MIB):
            disk.fail(at, 512)
            disk.fail(at + 1024, 512)
        scrubd = daemon(disk, policy=ONE_PASS)
        scrubd.wait_for(passes=1)
        scrubd.wait(lambda: all(e["locations"] for e in scrubd.ask("errors")["errors"]))
        lines = scrubd.run("errors").stdout.splitlines()
        assert lines[1] == "  12 files are hit:" and len(lines) <= 24
        assert scrubd.run("errors", "--all").stdout.count("unreadable") == 28

        plain, said = listed(scrubd.run, "errors", "--relative-to", folder)
        assert copied_by_rsync(plain, backup, tmp_path) == set(names) - {"two\nlines"}
        assert "two\\nlines" in said and "lost+found" in said and "free" not in said
        whole, _ = listed(scrubd.run, "errors", "--null")
        assert set(os.fsdecode(whole).split("\0")) == {"", *(f"{folder}/{n}" for n in names)}
    scrubd.stop()
    inner, said = listed(scrubd.run, "errors", "--null")
    assert copied_by_rsync(inner, backup, tmp_path, "--from0") == set(names)
    assert "not mounted" in said


def test_every_file_of_many_findings_and_of_one_long_one_is_listed(plain_loop, daemon, tmp_path):
    device, names = plain_loop(16 * MIB).path, [str(number) for number in range(560)]
    run(*EXT4, device)
    with mounted(device, tmp_path / "m") as folder:
        starts = fill(folder, names)
        places = [Extent(starts[name], starts[name] + 512) for name in names[:260]]
        places += RangeSet.of(Extent(starts[name], starts[name] + PAGE) for name in names[260:])
        scrubd = daemon(device, policy=ONE_PASS)
        scrubd.wait_for(passes=1)
        scrubd.stop()
        found = tuple(Finding(place, True, "corrupt", "signature", 1.0) for place in places)
        store = Store(str(scrubd.state_dir))
        [stored] = store.load().disks
        store.save(
            [DiskChange(stored.record.id, encode(stored.record), stored.status, found, ())], {}
        )
        wanted = {f"{folder}/{name}" for name in names}
        assert set(scrubd.run("errors", "--format", "files").stdout.split()) == wanted
        scrubd.start().wait(lambda: all(e["locations"] for e in scrubd.ask("errors")["errors"]))
        assert f"560 in {folder}" in scrubd.run("errors").stdout


@pytest.fixture
def rescue(tmp_path):
    """An image with three files, and a mapfile that lacks a part of two and some free space."""
    (source := tmp_path / "source").mkdir()
    for name in "abc":
        (source / name).write_bytes(name.encode() * PAGE)
    run(*EXT4, "-d", source, image := tmp_path / "rescued.img", "8M")
    data, lines, end = image.read_bytes(), ["0 + 1"], 0
    for at, status in sorted(
        [(data.find(b"a" * PAGE), "-"), (data.find(b"c" * PAGE), "*"), (8 * MIB - PAGE, "?")]
    ):
        lines += [f"{end:#x} {at - end:#x} +", f"{at:#x} 0x200 {status}"]
        end = at + 512
    (mapfile := tmp_path / "rescue.map").write_text("\n".join(lines))
    return image, mapfile


def test_a_rescue_s_gaps_are_named_on_its_image(rescue, tmp_path):
    image, mapfile = rescue
    names, _ = listed(command, "locate", image, "--mapfile", mapfile)
    assert copied_by_rsync(names, tmp_path / "source", tmp_path) == {"a", "c"}
    shown = command("locate", image, "--mapfile", mapfile).stdout
    assert "2 files are hit" in shown and "free space" in shown and "scrubd-mend" not in shown
    os.truncate(image, 4 * MIB)
    refused = command("locate", image, "--mapfile", mapfile)
    assert refused.returncode == 1 and "truncate -s" in refused.stderr


def test_nothing_is_called_free_in_a_rescue_that_lacks_metadata(rescue):
    image, mapfile = rescue
    mapfile.write_text(f"0 + 1\n0 512 -\n{8 * MIB - PAGE} 512 -\n")
    places = json.loads(command("locate", image, "--mapfile", mapfile, "--json").stdout)
    assert [place["kind"] for place in places["locations"]] == ["metadata", "unknown"]
