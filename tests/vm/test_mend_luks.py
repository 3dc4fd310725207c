"""An unlocked LUKS volume serves both to name the files on it and to mend them."""

import re

import pytest

from tests.vm.stacks import FOLDER, MOUNT, stack
from tests.vm.test_mend import CONFIG, MAKERS, MIB, SECTOR, sector_of, write_config

PARITY, BACKUP = f"{FOLDER}/parity", f"{FOLDER}/tree"
FILES = """
mkdir -p $folder; mount -o noatime $top $folder; mkdir $folder/photos
for name in a b; do head -c 64K /dev/urandom > $folder/photos/$name; done
sync -f $folder; echo $top
"""


@pytest.mark.vm_full
def test_parity_and_a_backup_tree_mend_it_while_it_stays_unlocked(guest, rig):
    disk = rig(20 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "LUKS", physical_block_size=SECTOR) as device:
        script = f"top=$(luks $(partition gpt {device}))\n{MAKERS['ext4']} $top >&2\n{FILES}"
        with stack(guest, script) as (top,):

            def run(command):
                return guest.run(f"{command} -c {CONFIG}", check=False, stdin="y\n")

            in_file = sector_of(guest, disk, "photos/a", SECTOR)
            guest.run(f"cp -a {MOUNT} {BACKUP}; umount {MOUNT}; udevadm settle")
            own, folders = (
                int(guest.run(f"debugfs -R 'bmap {place}' {top}").stdout)
                for place in ("/photos/a 1", "/photos 0")
            )
            write_config(guest, device)
            assert run(f"scrubd parity make {device} -o {PARITY}").code == 0
            before = disk.peek(0, disk.size_bytes)
            disk.fail(in_file, SECTOR)
            assert run(f"scrubd verify {device}").code == 3
            located = run("scrubd locate").stdout
            assert "/photos/a" in located
            (command,) = re.findall(r"scrubd-mend .*", located)

            guest.run(f"mount -o ro {top} {MOUNT}")
            refused = run(f"scrubd-mend {device} --parity {PARITY}")
            assert (refused.code, f"in use ({MOUNT})" in refused.stderr) == (1, True), refused
            guest.run(f"umount {MOUNT}")
            done = run(command)
            assert (done.code, "/photos/a" in done.stdout) == (0, True), done
            assert disk.peek(0, disk.size_bytes) == before

            guest.run(f"rm {PARITY}")
            disk.fail(in_file + (folders - own) * SECTOR, SECTOR)
            assert run(f"scrubd verify {device}").code == 3
            done = run(f"scrubd-mend {device} --from {BACKUP}")
            assert done.code == 0, done
            guest.run(f"e2fsck -fn {top}; mount {top} {MOUNT}; diff -r {BACKUP} {MOUNT}")
