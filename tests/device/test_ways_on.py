"""Each step that is printed for a damaged file is the best that there is, and leads on."""

import json
import os
import shlex
import subprocess
import time
from types import SimpleNamespace

from scrubd.mend.main import main as mend_main
from tests.conftest import soak_only
from tests.rigs import forks
from tests.rigs.command import MEND
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import mounted, partition, run
from tests.rigs.mending import Mender
from tests.rigs.needs import need_tools
from tests.rigs.parity import run_main
from tests.rigs.protected import BLOCK, KIB, MIB, lone_disk_fixture, noise  # noqa: F401
from tests.rigs.wait import wait_until


def photos(count):
    return {f"photos/{number}.jpg": noise(number, 2 * MIB) for number in range(count)}


def back_up(lone):
    run("cp", "-a", lone.top, backup := lone.top.parent / "backup")
    return backup


def test_rebuilt_files_lead_to_the_backup_and_off_a_read_only_mount(lone_disk, daemon):
    lone = lone_disk("ext4", photos(2), 16 * MIB).protect(daemon)
    (lone.top / "photos/0.jpg").chmod(0o600)  # so that its rebuilt bytes are not proven
    backup = back_up(lone)
    lone.flush()
    unproven, proven = (lone.lose(lone.middle(name)) for name in lone.files)
    lone.verify()
    advice = {place["offset_bytes"]: place["advice"] for place in lone.places()}
    assert "--from BACKUP_FOLDER" in advice[unproven]

    run("mount", "-o", "remount,ro", lone.top)
    results = lone.mends()[1]
    assert "--from BACKUP_FOLDER" in results[unproven]["message"]
    assert results[proven]["command"] == f"umount {lone.top} && scrubd-mend {lone.disk.path}"
    assert "copy" not in results[proven]["message"]
    results = lone.mends("--from", backup)[1].values()
    [(_, command)] = {(result["message"], result["command"]) for result in results}
    lone.unmount()
    words = shlex.split(command.removeprefix(f"umount {lone.top} && scrubd-mend "))
    assert forks.run([*MEND, *words, "-c", lone.scrubd.config_path], "y\n").returncode == 0
    assert not lone.wrong_files()


def stopped(lone, daemon, **policy):
    """Give it a config with no service. Return a backup, and the place of each file's start."""
    lone.scrubd = daemon(lone.disk, policy=ONE_PASS | policy, start=False)
    lone.mount()
    backup, starts = back_up(lone), [lone.place(name) for name in lone.files]
    lone.unmount()
    return backup, starts


def located(lone):
    places = json.loads(lone.scrubd.run("locate", "--json").stdout)["locations"]
    return {place["offset_bytes"]: place["command"] for place in places}


def test_a_signature_dated_in_the_future_refuses_no_true_backup(lone_disk, daemon, monkeypatch):
    """What is written once the clock has gone back seems older than the signature."""
    lone = lone_disk("ext4", {str(n): noise(n, 256 * KIB) for n in range(12)}, 16 * MIB)
    backup, starts = stopped(lone, daemon, signatures=True)
    lone.verify()
    lone.lose(starts[6])
    lone.verify()
    neighbour = next(at for at in starts if at != starts[6] and at // MIB == starts[6] // MIB)
    lone.disk.corrupt(neighbour)

    def mend():
        return run_main(
            mend_main, "scrubd-mend", *lone.argv("--from", backup)[len(MEND) :], "--yes"
        )

    assert "had other bytes" in " ".join(mend().out.split())
    yesterday = SimpleNamespace(time=lambda: time.time() - 86400)
    monkeypatch.setattr("scrubd.mend.backup.signatures.time", yesterday)
    assert mend().code == 0
    assert lone.disk.peek(starts[6], BLOCK) == lone.files["6"][:BLOCK]


def test_a_parity_file_is_advised_only_for_what_was_lost_after_it(lone_disk, daemon, tmp_path):
    lone = lone_disk("ext4", photos(2), 16 * MIB)
    _, (before, after) = stopped(lone, daemon)
    lone.lose(before)
    lone.verify()
    found_s = time.time()
    wait_until(lambda: time.time() > found_s + 1, what="a later second")
    lone.scrubd.run("parity make", lone.disk.path, "-o", tmp_path / "disk.parity")
    lone.lose(after)
    lone.verify()
    lone.mount()
    steps = located(lone)
    assert ("--from BACKUP" in steps[before], "--parity" in steps[after]) == (True, True)
    mend, results = f"scrubd-mend {lone.disk.path}", lone.mends()[1]
    assert results[before]["command"] == f"{mend} --from BACKUP_FOLDER"
    assert results[after]["command"] == f"umount {lone.top} && {mend}"
    assert "--from BACKUP_FOLDER" in results[after]["message"]
    lone.unmount()
    results = lone.mends()[1]
    assert results[after]["status"] == "healed"
    assert results[before]["command"] == f"{mend} --from BACKUP_FOLDER"


def test_an_unmounted_ntfs_comes_clean_by_printed_commands_with_no_service(lone_disk, daemon):
    lone = lone_disk("ntfs", {"my photos/a.jpg": noise("a", MIB)})
    backup, [start] = stopped(lone, daemon)
    lone.lose(start)
    lone.verify()
    assert located(lone)[start].startswith(f"mount {lone.disk.path} MOUNT_POINT && cp ")
    command = lone.mends("--from", backup)[1][start]["command"]
    command = command.replace("mount ", "mount -t ntfs-3g ").replace("MOUNT_POINT", str(lone.top))
    subprocess.run(command, shell=True, check=True)
    (lone.top / "my photos/a.jpg.~1~").unlink()
    refused = lone.scrubd.run("errors", lone.disk.path, "--recheck")
    assert "scrubd verify " in refused.stderr
    lone.unmount()
    assert lone.mends()[0] == 0
    assert not lone.wrong_files()


def test_a_sound_partition_gives_no_all_clear_for_its_disk(rig, daemon):
    disk = rig(8 * MIB, seed=None)
    parts = partition(disk, "label: gpt\n,2M\n,\n")
    disk.fail(5 * MIB, 512)
    scrubd = daemon(disk, start=False)
    scrubd.run("verify", disk.path)
    said = forks.run([*MEND, parts[1], "-c", scrubd.config_path]).stdout
    assert "Nothing to mend in the part that you named" in said
    assert said.endswith(f" scrubd-mend {disk.path}\n")


def test_the_plan_names_each_copy_for_an_exfat(rig, daemon, tmp_path):
    need_tools("mount.exfat-fuse")
    disk, backup, names = rig(8 * MIB, seed=None), tmp_path / "backup", ("a.jpg", "b.jpg")
    run("mkfs.exfat", disk.path)
    with mounted(disk.path, top := tmp_path / "m", "-t", "exfat-fuse"):
        for name in names:
            (top / name).write_bytes(noise(name, 2 * BLOCK))
        run("cp", "-a", top, backup)
        run("sync", disk.path)
        os.utime(backup / "b.jpg", (1, 1))
        mender = Mender(disk, daemon(disk, start=False))
        for name in names:
            disk.fail(mender.contents().index(noise(name, 2 * BLOCK)[:64]), 512)
        mender.scrubd.run("verify", disk.path)
        same, older = json.loads(mender.mend("--from", backup, "--json").stdout)["mends"]
    assert same["command"] == f"cp -p --backup=numbered {backup}/a.jpg {top}/a.jpg"
    assert "BACKUP_FILE" in older["command"] and "another version" in older["message"]


@soak_only
def test_a_file_that_its_repaired_copy_has_replaced_leads_to_an_end(lone_disk, daemon):
    lone = lone_disk("btrfs", photos(2)).protect(daemon)
    lone.scrubd.stop()
    lone.flush()
    lone.disk.corrupt(lone.middle("photos/1.jpg"))
    lone.verify()

    def step(*words):
        [result] = lone.mends(*words)[1].values()
        return result

    run(*shlex.split(step("--to", lone.copies)["command"]))
    assert "delete it" in step()["message"]
    (lone.top / "photos/1.jpg.~1~").unlink()
    run("btrfs", "filesystem", "sync", lone.top)
    assert "--ack" in step()["message"]
