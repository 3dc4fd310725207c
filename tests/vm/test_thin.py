"""LVM's thin pools: from a bad sector to no open finding, and no sound byte changed."""

import contextlib
import re

import pytest

from tests.vm.stacks import FOLDER, MOUNT, in_guest, stack
from tests.vm.test_mend import CONFIG, write_config

pytestmark = pytest.mark.vm_full

MIB, SECTOR = 1 << 20, 4096
BACKUP = f"{FOLDER}/backup"
POOL = """
vgcreate -q -s 1m stack {} >&2
lvcreate -qy -L 24m --poolmetadatasize 4m -c 64k -T stack/pool -V 16m -n my-data >&2
"""
# `kept` is shared with the snapshot, and so is `gone`, which the volume has free. `new` is not.
FILES = f"""
ext4 /dev/stack/my-data; mkdir {BACKUP}
add() {{ head -c 512K /dev/urandom > $folder/$1; cp -p $folder/$1 {BACKUP}; sync -f $folder; }}
add kept; add gone; lvcreate -qy -s -n snap stack/my-data >&2
add new; rm $folder/gone; sync -f $folder
"""
POOL_STATUS = "dmsetup status --noflush stack-pool-tpool"
IS_RUNNING = "[ $(dmsetup info -c --noheadings -o suspended stack-pool-tpool) = Active ]"


@contextlib.contextmanager
def pool(guest, rig, script=""):
    disk = rig(40 * MIB, seed=None, attach=False)
    with (
        guest.plugged(disk.file, "THIN", physical_block_size=SECTOR) as device,
        stack(guest, POOL.format(device) + script),
    ):
        write_config(guest, device)
        yield disk, device


def start_of(guest, part):
    return int(guest.run(f"dmsetup table stack-pool_{part}").stdout.split()[4]) * 512


def middle_of(guest, disk, name):
    return disk.peek(0, disk.size_bytes).index(guest.get(f"{BACKUP}/{name}")[MIB // 4 :][:SECTOR])


def run(guest, command):
    shell = "; ".join(
        f'{p}() {{ command {p} "$@" -c {CONFIG}; }}' for p in ("scrubd", "scrubd-mend")
    )
    done = guest.run(f"set +e; {shell}\n{command}", check=False, stdin="y\n", timeout_s=600)
    print(f"$ {command}\n{done.stdout}{done.stderr}")
    return done


def places(guest):
    return run(guest, "scrubd locate --json").json()["locations"]


def follow(guest, place):
    names = [f"{BACKUP}/{path.rpartition('/')[2]}" for path in place["paths"]]
    command = place["command"].replace("BACKUP_FOLDER", BACKUP)
    assert run(guest, command.replace("BACKUP_FILE", "".join(names[:1]))).code in (0, 3)


def test_the_printed_commands_heal_a_volume_its_snapshot_and_the_pool(guest, rig):
    with pool(guest, rig, FILES) as (disk, device):
        bad = {name: middle_of(guest, disk, name) for name in ("kept", "gone", "new")}
        bad["unmapped"] = start_of(guest, "tdata") + 23 * MIB
        bad["metadata"] = start_of(guest, "tmeta") + 3 * MIB
        snapshot_sum = (
            "lvchange -ay -K stack/snap; md5sum < /dev/stack/snap; lvchange -an stack/snap"
        )
        before = guest.run(snapshot_sum).stdout
        for offset in bad.values():
            disk.fail(offset, SECTOR)
        guest.run("echo 3 > /proc/sys/vm/drop_caches")
        assert run(guest, f"scrubd verify {device}").code == 3

        by_offset = {place["offset_bytes"]: place for place in places(guest)}
        found = {name: by_offset[offset] for name, offset in bad.items()}
        assert {
            name: (p["kind"], p.get("thin", {}).get("volumes")) for name, p in found.items()
        } == {
            "kept": ("file", ["stack/my-data", "stack/snap"]),
            "gone": ("unknown", ["stack/snap", "stack/my-data"]),
            "new": ("file", ["stack/my-data"]),
            "unmapped": ("free", None),
            "metadata": ("free", None),
        }
        assert found["kept"]["paths"] == [f"{MOUNT}/kept"]
        follow(guest, found["gone"])
        assert run(guest, f"scrubd-mend {device} --from {BACKUP}").code == 0

        errors = run(guest, "scrubd errors --json").json()["errors"]
        assert [error["status"] for error in errors] == ["healed"] * len(bad)
        guest.run(f"{IS_RUNNING}; umount {MOUNT}; e2fsck -fn /dev/stack/my-data")
        guest.run(f"mount /dev/stack/my-data {MOUNT}; diff -x gone -x lost+found {BACKUP} {MOUNT}")
        assert guest.run(snapshot_sum).stdout == before


def test_a_block_is_mended_that_a_removed_snapshot_has_left_marked_as_shared(guest, rig):
    with pool(guest, rig, f"{FILES}lvremove -qy stack/snap >&2; umount $folder") as (disk, device):
        bad = middle_of(guest, disk, "kept")
        disk.fail(bad, SECTOR)
        run(guest, f"scrubd verify {device}")
        disk.clear_log()
        assert run(guest, f"scrubd-mend {device} --from {BACKUP}/kept").code == 0
        data = range(start := start_of(guest, "tdata"), start + 24 * MIB)
        assert [(w.offset, w.length) for w in disk.writes() if w.offset in data] == [(bad, SECTOR)]
        guest.run(f"mount /dev/stack/my-data {MOUNT}; cmp {BACKUP}/kept {MOUNT}/kept")


def test_the_map_is_the_one_that_thin_dump_gives_and_is_read_while_it_changes(guest):
    script = "d=$(disk 0 400M); vgcreate -q -s 1m stack $d >&2\n"
    script += (
        "lvcreate -qy -L 300m -Zn --poolmetadatasize 8m -c 64k -T stack/pool -V 200m -n my-data >&2"
    )
    with stack(guest, script):
        dumped, read, during, is_unwritten = in_guest(
            guest,
            """
            import mmap, random, subprocess, threading
            from xml.etree import ElementTree
            from scrubd.linux.io.device import Device
            from scrubd.linux.volume import Volume
            from scrubd.stack.layers.dm.thin_map import ThinMap
            from scrubd.stack.queries import TimeLimit

            def sh(line):
                return subprocess.run(line, shell=True, check=True, capture_output=True).stdout

            def scatter(name, count, flags=0):
                volume = os.open(f"/dev/stack/{name}", os.O_WRONLY | os.O_DIRECT | flags)
                for block in random.sample(range(3200), count):
                    os.pwrite(volume, mmap.mmap(-1, 4096), block << 16)
                os.fsync(volume), os.close(volume)

            def owners():
                with Device(metadata.path) as device:
                    thin_map = ThinMap(device, metadata, TimeLimit(600))
                    found = thin_map.owners(thin_map.used(range(last + 1)))
                return sorted([block, *one[:2]] for block in found for one in found[block])

            random.seed(1)
            for number, count in enumerate((500, 40, 3)):
                scatter("my-data", count)
                sh(f"lvcreate -qy -s -n snap{number} stack/my-data")
            sh("lvcreate -qy -T stack/pool -V 200m -n busy")
            sh("dmsetup message stack-pool-tpool 0 reserve_metadata_snap")
            metadata, dumped = Volume.at("/dev/mapper/stack-pool_tmeta"), []
            for device in ElementTree.fromstring(sh(f"thin_dump -m {metadata.path}")):
                for run in (list(map(int, one.attrib.values())) for one in device):
                    length = run[2] if len(run) == 4 else 1
                    number = int(device.get("dev_id"))
                    dumped += [[run[1] + n, number, run[0] + n] for n in range(length)]
            sh("dmsetup message stack-pool-tpool 0 release_metadata_snap; dmsetup status")
            last, written = max(dumped)[0], metadata.text("stat").split()[6]
            read = owners()
            is_unwritten = metadata.text("stat").split()[6] == written
            (writer := threading.Thread(target=lambda: [
                (scatter("busy", 5), threading.Event().wait(0.2)) for _ in range(30)
            ])).start()
            during = owners()
            writer.join()
            print(json.dumps([sorted(dumped), read, during, is_unwritten]))
            """,
        )
    assert len(dumped) > 2000 and read == during == dumped and is_unwritten


def test_a_late_allocation_and_kills_in_the_pause_do_no_harm(guest, rig):
    with pool(guest, rig) as (disk, device):
        first, *others = (start_of(guest, "tdata") + at for at in (SECTOR, 20 * MIB, 21 * MIB))
        for offset in (first, *others):
            disk.fail(offset, SECTOR)
        run(guest, f"scrubd verify {device}")
        guest.run("dmsetup message stack-pool-tpool 0 reserve_metadata_snap")
        held = guest.run(POOL_STATUS).stdout.split()[6]
        guest.run(f"head -c 64K /dev/urandom > {BACKUP}")
        mend = f"{device} --zero --yes -c {CONFIG}"

        # The pool gives out its first block after scrubd-mend has found the sector unreadable.
        fill = f"dd if={BACKUP} of=/dev/stack/my-data bs=64K oflag=direct"
        said = mend_after(guest, fill, f"{mend} --at {first}")
        assert said.code == 1 and "to another use" in " ".join(said.stdout.split()), said
        guest.run(f"dd if=/dev/stack/my-data bs=64K count=1 iflag=direct | cmp - {BACKUP}")

        # The pause lasts for as long as the pool's data is suspended too.
        for offset, victim in zip(others, ("$PPID", "$(pgrep -f 'thin_paus[e]')"), strict=True):
            kill = f"while {IS_RUNNING}; do sleep 0.3; done; kill -9 {victim}"
            hold = "dmsetup suspend stack-pool_tdata"
            release = f"touch {FOLDER}/killed; dmsetup resume stack-pool_tdata"
            said = mend_after(guest, f"{hold}; ({kill}; {release}) &", f"{mend} --at {offset}")
            assert said.code in (1, 137, -9), said
            guest.wait_until(f"[ -e {FOLDER}/killed ] && ! pgrep -f 'thin_paus[e]' && {IS_RUNNING}")
            guest.run(f"rm {FOLDER}/killed")
        assert run(guest, f"scrubd-mend {device} --zero").code == 0
        assert guest.run(POOL_STATUS).stdout.split()[6] == held != "-"


def mend_after(guest, shell, words):
    """Run scrubd-mend, and a shell just before its write."""
    script = f"""
        import os, sys
        from scrubd.mend import main
        from scrubd.mend.targets import thin
        def late(*arguments, usual=thin._have_written):
            os.system({shell!r})
            usual(*arguments)
        thin._have_written, sys.argv[1:] = late, {words!r}.split()
        main.main()
    """
    return guest.python(script, check=False)


def test_the_printed_commands_move_a_map_off_a_bad_sector(guest, rig):
    with pool(guest, rig, f"{FILES}umount $folder") as (disk, device):
        start = start_of(guest, "tmeta")
        index_block = int.from_bytes(disk.peek(start + 208, 8), "little")
        disk.fail(start + index_block * SECTOR, SECTOR)
        run(guest, f"scrubd verify {device}")
        (place,) = places(guest)
        assert (place["kind"], place["what"]) == (
            "metadata",
            "the metadata of the thin pool stack/pool",
        )
        refused = run(guest, f"scrubd-mend {device} --zero --lose-data")
        assert (refused.code, run(guest, place["command"]).code) == (1, 0)
        guest.run("lvchange -ay stack/my-data")
        guest.run(f"mount /dev/stack/my-data {MOUNT}; diff -x gone -x lost+found {BACKUP} {MOUNT}")
        while left := places(guest):  # to activate the old map, and to clear its sector
            assert left != [place]
            follow(guest, place := left[0])
        errors = run(guest, "scrubd errors --json").json()["errors"]
        assert [error["status"] for error in errors] == ["healed"]


def test_a_stopped_machines_volume_is_never_to_be_activated(guest, rig):
    script = f"""{FILES}umount $folder; lvrename -q stack my-data vm-100-disk-0 >&2
        lvchange -an stack/vm-100-disk-0"""
    with pool(guest, rig, script) as (disk, device):
        disk.fail(middle_of(guest, disk, "kept"), SECTOR)
        run(guest, f"scrubd verify {device}; scrubd locate")
        (place,) = places(guest)
        assert (place["guest"]["machine"], place["command"]) == ("the virtual machine 100", None)
        assert "lvchange" not in place["summary"]
        assert run(guest, re.search(r"scrubd-mend .* --at \d+", place["advice"])[0]).code == 3
        guest.run("lvchange -ay stack/vm-100-disk-0")  # in place of the machine
        inside = place["guest"]["command"].replace("GUEST_DISK", "/dev/stack/vm-100-disk-0")
        assert run(guest, f"{inside} --json").json()["locations"][0]["paths"] == ["/kept"]
