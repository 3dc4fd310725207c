"""Advice is true when it is shown, whatever has happened since the finding was located."""

import json
import os
from pathlib import Path

from scrubd.core.units import MIB
from scrubd.store.parity_links import remember_parity
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, first_byte, mounted, run


def commands(scrubd):
    errors = json.loads(scrubd.run("errors", "--json").stdout)["errors"]
    return " ".join(place["command"] for error in errors for place in error["locations"])


def test_advice_follows_a_renamed_file_and_a_deleted_parity_file(rig, daemon, tmp_path):
    disk = rig(16 * MIB, seed=None)
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        old, new, parity = (Path(folder, name) for name in ("old", "new", "parity"))
        old.write_bytes(os.urandom(8192))
        parity.touch()
        disk.fail(first_byte(old), 512)
        scrubd = daemon(disk, policy=ONE_PASS)
        scrubd.wait(lambda: f"--file {old} " in commands(scrubd), "the file")

        old.rename(new)
        old.write_bytes(b"a sound file")
        scrubd.wait(lambda: f"--file {new} " in commands(scrubd), "its new name")
        scrubd.wait(lambda: f"{new} is damaged" in scrubd.log(), "its event")

        (error,) = scrubd.ask("errors")["errors"]
        assert error["locations"][0]["former_paths"] == [str(old)]

        remember_parity(str(scrubd.state_dir), scrubd.disk(disk)["id"], str(parity), 2**31)
        assert "--parity" in scrubd.run("locate").stdout
        parity.unlink()
        shown = scrubd.run("locate").stdout
        assert "--parity" not in shown and f"--file {new} " in shown
        scrubd.stop()


def test_a_disk_that_comes_back_under_another_name_is_located_again(rig, daemon):
    disk = rig(16 * MIB, seed=None)
    run(*EXT4, disk.path)
    disk.fail(15 * MIB, 512)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait(lambda: "--zero" in commands(scrubd), "the place")
    scrubd.stop()
    old = disk.path
    disk.detach()
    new = disk.attach()
    shown = scrubd.run("errors").stdout + scrubd.run("status").stdout
    assert old not in shown.split() and "ext4 on this disk" in shown and "scrubd locate" in shown

    scrubd.start().wait(lambda: f"ext4 on {new}" in scrubd.run("errors").stdout, "its new name")
    assert "--zero" in commands(scrubd) and scrubd.log().count("finding located") <= 1
