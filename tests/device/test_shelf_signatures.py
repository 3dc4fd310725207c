"""Real filesystems that are signed, unplugged, changed elsewhere, and checked again."""

import json
import os
import shutil
from collections import defaultdict
from pathlib import Path

import pytest

from scrubd.core.units import MIB
from scrubd.protect import differences
from tests.conftest import SOAK
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import mounted, run
from tests.rigs.shelf import contents, shelf_disk_fixture  # noqa: F401
from tests.rigs.signatures import signatures


def named(device, file):
    """Return the names of the files under each verdict of `signatures verify`."""
    result = signatures("verify", device, file, "--copy", "--json")
    assert result.code == 3, result
    names = defaultdict(set)
    for one in result.json()["sorted"]:
        names[one["sorted_as"]] |= {Path(path).name for path in one["paths"]}
    return names


@pytest.mark.parametrize("kind", ["ext4", "xfs", "ntfs", *["btrfs"] * SOAK])
def test_signatures_verify_names_the_damaged_file_mounted_or_not(shelf_disk, tmp_path, kind):
    disk, file = shelf_disk(kind, ("one", "two", "renamed", "edited")), tmp_path / "disk.sig"
    assert signatures("make", disk.plug(), "-o", file).code == 0
    (tmp_path / "copied").write_bytes(contents("copied"))
    os.utime(tmp_path / "copied", (1e9, 1e9))
    with disk.elsewhere() as top:
        shutil.copy2(tmp_path / "copied", top)
        (top / "renamed").rename(top / "moved")
        with (top / "edited").open("r+b") as edited:
            os.pwrite(edited.fileno(), b"edit", 5 * MIB // 2)
    disk.flip("two")
    disk.flip("renamed")
    device = disk.plug()
    results = [] if kind == "btrfs" else [named(device, file)]
    with mounted(device, disk.point, "-o", "ro"):
        results.append(named(device, file))
    for names in results:
        assert names["corrupt"] == {"two"} and "moved" in names["in doubt"]
        assert "copied" in names["written"] and (kind == "btrfs" or "edited" in names["written"])


def test_a_defragmented_file_is_not_corrupt_and_a_large_write_is_sampled(
    shelf_disk, tmp_path, monkeypatch
):
    disk, file = shelf_disk(names=["two"]), tmp_path / "disk.sig"
    with disk.elsewhere() as top, (top / "pieces").open("wb", buffering=0) as pieces:
        for index in reversed(range(0, 80, 2)):
            os.pwrite(pieces.fileno(), contents(index, MIB // 8), index * MIB // 16)
            os.fsync(pieces.fileno())
    signatures("make", disk.plug(), "-o", file)
    with disk.elsewhere() as top:
        assert "[ OK ]" in run("e4defrag", "-v", top / "pieces")
        (top / "large").write_bytes(contents("large", 26 * MIB))
    disk.flip("two")
    searched, locate = [], differences.locate
    monkeypatch.setattr(differences, "SEARCH_BYTES_MAX", 4 * MIB)
    monkeypatch.setattr(
        differences, "locate", lambda *a, **k: searched.extend(a[1]) or locate(*a, **k)
    )
    names = named(disk.plug(), file)
    assert (names["corrupt"], "pieces" in names["not compared"]) == ({"two"}, True)
    assert sum(extent.length for extent in searched) < 30 * MIB
    monkeypatch.setattr(differences, "_PIECES_MAX", 0)  # so that each search ends its batch
    names = named(disk.loop.path, file)
    assert (names["corrupt"], names["in doubt"], names["not shown"]) == ({"two"}, set(), set())


@pytest.mark.usefixtures("real_processes")
def test_verify_with_no_daemon_names_the_damaged_file_and_no_new_one(shelf_disk, daemon, tmp_path):
    disk, link = shelf_disk(), tmp_path / "link"
    policy = {"first_pass": "off", "signatures": "on", "sleeps": True}
    scrubd = daemon(link, policy=policy, start=False)

    def verify(*options):
        link.unlink(missing_ok=True)
        link.symlink_to(disk.plug())
        return scrubd.run("verify", link, *options)

    assert verify().returncode == 0
    with disk.elsewhere() as top:
        (top / "new").write_bytes(contents("new"))
    done = verify("--json")
    [result] = json.loads(done.stdout)["disks"]
    assert (done.returncode, result["corrupt_files"], result["verified_share"]) == (0, [], 1)
    assert result["differences"]["written"] and not result["differences"]["unsorted_bytes"]
    with disk.elsewhere() as top:
        (top / "newer").write_bytes(contents("newer"))
    disk.flip("two")
    done = verify()
    assert done.returncode == 3 and "Written since" in done.stdout
    assert "Corrupt: /two\n" in done.stdout and "new" not in done.stdout.replace("anew", "")


def test_the_daemon_sorts_too_and_verify_waits_for_it(shelf_disk, daemon):
    disk = shelf_disk()
    scrubd = daemon(disk.plug(), policy=ONE_PASS | {"signatures": "on"})
    scrubd.wait_for(passes=1, verified_share=0)
    with disk.elsewhere() as top:
        (top / "new").write_bytes(contents("new"))
    disk.flip("two")
    scrubd.reload(disks=[device := disk.plug()], policy={"signatures": "on", "sleeps": True})
    [result] = json.loads(scrubd.run("verify", "--json", device).stdout)["disks"]
    assert (result["corrupt_files"], result["corrupt_bytes"]) == (["/two"], MIB)
    assert scrubd.disk()["differences"]["written"] == result["differences"]["written"] > 0


def test_signing_anew_follows_writes_but_never_overwrites_the_evidence_of_rot(shelf_disk, tmp_path):
    disk, file = shelf_disk(), tmp_path / "disk.sig"
    assert signatures("make", disk.plug(), "-o", file).code == 0
    with disk.elsewhere() as top:
        (top / "new").write_bytes(contents("new"))
    device = disk.plug()
    assert (signatures("make", device, "-o", file).err, list(tmp_path.glob("*.old-*"))) == ("", [])
    before = file.read_bytes()
    disk.flip("two")
    assert "/two" in signatures("make", device, "-o", file).err
    assert (tmp_path / "disk.sig.old-1").read_bytes() == before != file.read_bytes()
