"""What `scrubd errors` exports, in the hands of the real e2fsck, badblocks and ddrescue."""

from pathlib import Path

import pytest

from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, partition, run
from tests.rigs.truth import MIB, PAGE

START = 3 * MIB + 512  # no multiple of a block, so that counting from the disk's start would show
BAD_IN_PARTITION = [(20 * MIB + 512, 512), (21 * MIB + PAGE - 512, 1024)]
BAD_BLOCKS = [5120, 5376, 5377]
BAD_OUTSIDE = (2 * MIB + 8 * PAGE, 512)


@pytest.fixture
def scrubbed(rig, daemon):
    disk = rig(32 * MIB, partitions=True)
    part = partition(disk, f"label: dos\n{START // 512},{28 * MIB // 512}\n")[1]
    run(*EXT4, part)
    for offset, length in (BAD_OUTSIDE, *((START + at, size) for at, size in BAD_IN_PARTITION)):
        disk.fail(offset, length)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=2048)

    def export(device, *options):
        done = scrubd.run("errors", device, "--format", *options)
        assert done.returncode == 3, done.stderr
        file = scrubd.folder / options[0]
        file.write_text(done.stdout)
        return file

    return disk, part, export


def test_e2fsck_lists_exactly_the_blocks_that_badblocks_finds(scrubbed):
    _, part, export = scrubbed
    listed = export(part, "badblocks", "--block-size", "4096")
    assert run("badblocks", "-b", PAGE, part).split() == listed.read_text().split()
    run("e2fsck", "-fy", "-l", listed, part, check=False)
    assert list(map(int, run("dumpe2fs", "-b", part).split())) == BAD_BLOCKS
    run("e2fsck", "-fn", part)


@pytest.mark.parametrize("of_partition", [False, True], ids=["disk", "partition"])
def test_ddrescue_copies_all_but_the_bad_sectors_and_tries_none(scrubbed, tmp_path, of_partition):
    disk, part, export = scrubbed
    device, start = (part, START) if of_partition else (disk.path, 0)
    domain = export(device, "ddrescue")
    image, log = tmp_path / "image", tmp_path / "rescue.map"
    run("ddrescue", "-q", "--idirect", "-m", domain, device, image, log)
    bad = [(START + at - start, size) for at, size in BAD_IN_PARTITION]
    bad = bad if of_partition else [BAD_OUTSIDE, *bad]
    sectors = [str(n) for at, size in bad for n in range(at // 512, (at + size) // 512)]
    assert run("ddrescuelog", "-l?", log).split() == sectors  # left untried, so none failed
    assert run("ddrescuelog", "-l-", domain).split() == sectors
    disk.heal()
    expected = bytearray(Path(device).read_bytes())
    for at, size in bad:
        expected[at : at + size] = bytes(size)
    assert image.read_bytes() == expected


def test_the_command_in_the_export_copies_a_disk_with_sectors_of_4096_bytes(rig, daemon, tmp_path):
    disk = rig(4 * MIB, sector_bytes=PAGE)
    expected = bytearray(Path(disk.file).read_bytes())
    expected[2 * MIB + PAGE : 2 * MIB + 2 * PAGE] = bytes(PAGE)
    disk.fail(2 * MIB + PAGE, PAGE)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=PAGE)
    text = scrubd.run("errors", "--format", "ddrescue").stdout
    (tmp_path / "known.map").write_text(text)
    (line,) = (line for line in text.splitlines() if "IMAGE" in line)
    files = {"THIS_FILE": "known.map", "IMAGE": "image", "rescue.map": "rescue.map"}
    names = {word: tmp_path / name for word, name in files.items()} | {"DEVICE": disk.path}
    words = [names.get(word, word) for word in line.split()[1:]]
    run(*words)
    run(*(word for word in words if word not in ("-m", names["THIS_FILE"])))
    assert (tmp_path / "image").read_bytes() == expected
