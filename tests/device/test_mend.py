"""From a bad sector to `healed` by the commands that scrubd prints, with nothing else changed."""

import json
import os
import re

import pytest

from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import run
from tests.rigs.mending import BLOCK, MIB, SIZE_BYTES, SIZES, Mender, sick_fixture  # noqa: F401


def block_of(sector):
    return sector - sector % BLOCK


@pytest.mark.parametrize("is_mounted", [True, False], ids=["mounted", "unmounted"])
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_large_file_its_last_block_a_small_one_and_free_space_are_healed(sick, kind, is_mounted):
    host = sick(kind)
    free = host.free_sector()
    in_files = [host.sector_of("large", at) for at in (MIB + 512, SIZES["large"] - 1)]
    in_files.append(host.sector_of("small", 0))
    large = host.sector_of("large", 0)
    data_blocks = range(large, large + SIZES["large"], BLOCK)
    assert host.sector_of("large", 3 * MIB) in data_blocks
    before = os.stat(host.mount / "large")
    if not is_mounted:
        host.unmount()
    contents = host.contents()
    host.find(free, *in_files)
    if not is_mounted:
        host.scrubd.stop()

    commands = host.printed()
    assert len(commands) == 3
    for command in commands:
        name = re.search(r"--file \S*/(\w+)|$", command)[1]
        done = host.paste(command, name)
        assert done.returncode == 0, done.stdout + done.stderr

    assert host.listed() == [(sector, "healed") for sector in sorted([free, *in_files])]
    wanted = contents[:free] + bytes(512) + contents[free + 512 :]
    if is_mounted:
        host.scrubd.wait(lambda: host.scrubd.events("healed"), "the event")
        # The filesystem writes to its journal and its inodes too, but to no other block of data.
        others = {*data_blocks, block_of(free) - BLOCK, block_of(free) + BLOCK}
        others -= set(map(block_of, in_files))
        assert [w for w in host.disk.writes() if others & {*range(w.offset, w.end, BLOCK)}] == []
        assert host.disk.peek(block_of(free), BLOCK) == wanted[block_of(free) :][:BLOCK]
    else:
        assert host.written() == [(sector, 512) for sector in sorted([free, *in_files])]
        assert host.contents() == wanted
    host.assert_files_are_whole()
    assert os.stat(host.mount / "large").st_mtime_ns == before.st_mtime_ns
    assert host.scrubd.run("errors").returncode == 0


def test_a_sector_that_is_given_up_leaves_its_file_listed_as_damaged(sick):
    host = sick()
    host.find(sector := host.sector_of("large", MIB))
    refused = host.mend("--zero", "--yes")
    assert (refused.returncode, host.written()) == (1, [])
    assert "--lose-data" in refused.stdout

    done = host.mend("--zero", "--lose-data", "--yes", "--json")
    assert done.returncode == 3
    assert [mend["status"] for mend in json.loads(done.stdout)["mends"]] == ["zeroed"]
    whole = (host.backups / "large").read_bytes()
    assert (host.mount / "large").read_bytes() == whole[:MIB] + bytes(512) + whole[MIB + 512 :]
    host.scrubd.run("errors", "--recheck")
    host.scrubd.kill()
    assert host.listed() == [(sector, "corrupt")]
    shown = host.scrubd.run("errors")
    assert (shown.returncode, f"{host.mount}/large is damaged" in shown.stdout) == (3, True)
    assert host.scrubd.events("healed") == []
    assert host.restore("large").returncode == 0  # a backup has turned up after all
    assert host.listed() == [(sector, "healed")]
    host.assert_files_are_whole()


def test_two_files_that_are_given_up_side_by_side_both_stay_named(sick):
    host = sick()
    starts = sorted(host.sector_of(name, 0) for name in ("small", "twin"))
    assert starts[1] == starts[0] + BLOCK
    host.unmount()
    host.find(starts[0], length=2 * BLOCK)
    assert host.mend("--zero", "--lose-data", "--yes").returncode == 3
    shown = host.scrubd.run("errors").stdout
    assert ("/small" in shown, "/twin" in shown) == (True, True)


def test_a_weak_place_in_a_mounted_file_is_rewritten_with_its_own_data(sick):
    host = sick()
    host.disk.slow(sector := host.sector_of("large", 2 * MIB), 512, delay_s=0.6)
    host.find(weak=1)
    (command,) = host.printed()
    still_slow = host.paste(command)
    assert (still_slow.returncode, "still reads slowly" in still_slow.stdout) == (3, True)
    assert host.scrubd.disk()["weak_places"] == 1

    host.disk.heal()
    host.disk.clear_log()
    assert host.paste(command).returncode == 0
    assert any(write.offset <= sector < write.end for write in host.disk.writes())
    assert host.scrubd.disk()["weak_places"] == 0
    assert list(host.scrubd.state_dir.glob("mend/*/*")) == []
    host.assert_files_are_whole()


def test_a_whole_disk_is_rewritten_with_its_own_data_around_what_is_unreadable(rig, daemon):
    disk = rig(SIZE_BYTES // 2, 4096)
    disk.fail(5 * MIB, 4096)
    host = Mender(disk, daemon(disk, policy=ONE_PASS))
    host.scrubd.wait_for(passes=1)
    contents = host.contents()
    disk.fail(13 * MIB, 4096)  # which scrubd has yet to find

    done = host.mend("--refresh", "--whole-disk", "--yes", "--json")
    mends = json.loads(done.stdout)["mends"]
    left = [(m["offset_bytes"], m["status"]) for m in mends if m["status"] != "refreshed"]
    assert (done.returncode, left) == (3, [(5 * MIB, "skipped"), (12 * MIB, "unreadable")])
    assert sum(write.length for write in disk.writes()) == 12 * MIB - 4096
    assert host.contents() == contents


def test_on_btrfs_it_says_that_it_cannot_and_gives_a_way_that_works(sick):
    host = sick("btrfs")
    start = host.contents().index((host.backups / "large").read_bytes()[MIB : MIB + BLOCK])
    host.find(start)
    refused = host.restore("large")
    said = " ".join(refused.stdout.split())
    assert (refused.returncode, "cannot be rewritten in place" in said) == (1, True), said

    def paste(pattern):
        command = re.search(pattern, host.scrubd.run("locate").stdout)[0]
        command = command.replace("BACKUP_FILE", str(host.backups / "large"))
        run("sh", "-c", command.partition("; scrubd ")[0])
        host.remount()

    paste("cp .*")
    (host.mount / "large.~1~").unlink()
    host.remount()
    paste("mountpoint .*")
    host.scrubd.run("errors", "--recheck")
    assert host.listed() == [(start, "healed")]
    host.assert_files_are_whole()
