"""md rewrites a member's bad sector when scrubd asks, and its settings are always put back."""

import contextlib
import json
import re
import time

import pytest

from tests.vm.stacks import ARRAY, FOLDER, MOUNT, assert_opened_only_to_read, stack

MIB = 1 << 20
CONFIG = f"{FOLDER}/scrubd.yaml"
MD = "/sys/block/md42/md"
SETTINGS = "cat /sys/block/md4[2-9]/md/sync_{action,min,max}"
MARK = "the-block-to-lose"
# Files that fill the array, with a mark in each block so that a member can be searched for them.
FILL = f"""
fill() {{
    ext4 $1
    [ -e {FOLDER}/text ] || python3 -Sc 'import random
for _ in range(768): print("{MARK}" + random.randbytes(2039).hex())' > {FOLDER}/text
    split -b 1M {FOLDER}/text $folder/file
    sync -f $folder; mount -o remount,ro $folder
}}
"""
CHECKSUMS = f"echo 1 > /proc/sys/vm/drop_caches; md5sum {MOUNT}*/file*"

full = pytest.mark.vm_full


def start_daemon(guest, device, repair):
    policy = {"first_pass": "1ms", "rate": {"accelerated": "9GB/s"}, "sleeps": False}
    config = {
        "discover": False,
        "state_dir": f"{FOLDER}/state",
        "socket": f"{FOLDER}/control.sock",
        "metrics": {"listen": "off"},
        "policy": policy | {"smart_every": "off", "repair": repair},
        "disks": [{"match": device}],
    }
    guest.put(CONFIG, json.dumps(config))
    output = f"-p StandardError=append:{FOLDER}/log"
    guest.run(f"systemd-run -q --collect -u stack-scrubd {output} scrubd run -c {CONFIG}")


def wait_for_log(guest, phrase, count=1):
    try:
        guest.wait_until(f"[ $(grep -c '{phrase}' {FOLDER}/log) -ge {count} ]")
    except AssertionError as error:
        error.add_note(guest.run(f"cat {FOLDER}/log /proc/mdstat").stdout)
        raise


def scrubd(guest, words):
    return guest.run(f"scrubd {words} -c {CONFIG} --json", check=False)


def marked_sector(guest, device, start_bytes=0):
    """Return a sector in the midst of the files, on a member that starts at `start_bytes`."""
    found = guest.run(f"dd if={device} iflag=direct bs=1M status=none | grep -abo {MARK}").stdout
    offsets = [int(offset) for offset in re.findall(r"(?m)^\d+", found)]
    return start_bytes + offsets[len(offsets) // 2] + 1024


@pytest.mark.parametrize(
    "arrays",
    [
        pytest.param({"-l 1": 2, "-l 5 -c 64": 3, "-l 10 -c 64": 4}, id="raid1-raid5-raid10"),
        pytest.param(
            {"-l 6 -c 64": 4, "-l 10 -p f2 -c 64": 3, "-l 10 -p o2 -c 64": 3},
            id="raid6-far-offset",
            marks=full,
        ),
    ],
)
def test_bad_sectors_are_found_repaired_and_healed_with_no_human_step(
    guest, rig, arrays, record_property
):
    disk = rig(32 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "REPAIR") as device:
        script = FILL + f"printf '1MiB,10MiB\\n11MiB,10MiB\\n21MiB,10MiB\\n' | sfdisk -q {device}\n"
        for n, (options, count) in enumerate(arrays.items(), 1):
            others = " ".join(f"$(disk {n}-{k} 10M)" for k in range(count - 1))
            script += f"md=/dev/md{41 + n}; folder={MOUNT}{n}\n"
            script += f"fill $(array '{options}' {others} {device}{n})\n"
        # sync_min is as a paused check leaves it. RAID 5 and 6 have the files in their caches.
        with stack(guest, script + f"echo 4096 > {MD}/sync_min"):
            before = guest.run(f"{CHECKSUMS}; {SETTINGS}").stdout
            bad = [marked_sector(guest, f"{device}{n + 1}", (1 + 10 * n) * MIB) for n in range(3)]
            for offset in bad:
                disk.fail(offset, 512)
            disk.clear_log()
            start_daemon(guest, device, "auto")
            wait_for_log(guest, "unreadable range found")
            found_s = time.monotonic()
            wait_for_log(guest, "range healed", 3)
            record_property("found_to_healed_s", round(time.monotonic() - found_s, 1))
            wait_for_log(guest, "has rewritten it", 3)
            errors = scrubd(guest, "errors").json()["errors"]
            assert [(e["offset_bytes"], e["status"]) for e in errors] == [
                (b, "healed") for b in bad
            ]
            assert sum(write.length for write in disk.writes()) < MIB
            assert guest.run(f"{CHECKSUMS}; {SETTINGS}").stdout == before
            # The rewritten sectors hold what they held, which reads through md cannot show.
            assert all(re.fullmatch(b"[0-9a-f]{512}", disk.peek(at, 512)) for at in bad)


@full
def test_a_sector_that_a_rewrite_does_not_mend_is_reported_as_still_bad(guest):
    with (
        guest.scsi_debug(16, range(20000, 20008)) as device,
        stack(guest, f"array '-l 1' $(disk 0 16M) {device}"),
    ):
        start_daemon(guest, device, "off")
        wait_for_log(guest, "unreadable range found")
        trace = f"strace -fqq -z -y -e trace=/^open -e signal=none -o {FOLDER}/trace"
        done = guest.run(f"{trace} scrubd repair -c {CONFIG} --json", check=False)
        assert (done.code, done.json()["repairs"][0]["status"]) == (3, "unreadable")
        assert scrubd(guest, "errors").json()["errors"][0]["status"] == "unreadable"
        assert_opened_only_to_read(guest, f"{FOLDER}/trace")


class Broken:
    """A RAID 10 with a bad sector on one member, and a stopped daemon that knows of it."""

    def __init__(self, guest, disk, device, others):
        self.guest, self.disk, self.device, self.others = guest, disk, device, others
        self.offset = marked_sector(guest, device)
        disk.fail(self.offset, 512)
        start_daemon(guest, device, "off")
        wait_for_log(guest, "unreadable range found")
        guest.run("systemctl stop stack-scrubd")

    @contextlib.contextmanager
    def repairing(self):
        """Yield the pid of a `scrubd repair` whose check hangs until the block ends."""
        # scrubd reads the bad sector itself before the check. Only md reads the one after it.
        self.disk.hang(self.offset + 512, 512)
        try:
            start = f"scrubd repair -c {CONFIG} > {FOLDER}/out 2>&1 & echo $!"
            pid = int(self.guest.run(start).stdout)
            self.guest.wait_until(f"grep -q check {MD}/sync_action")
            assert self.settings()[2] != "max"
            yield pid
        finally:
            self.disk.release()

    def settings(self):
        return self.guest.run(SETTINGS).stdout.split()

    def wait_until_restored(self):
        self.guest.wait_until(f"[ \"$({SETTINGS} | xargs)\" = 'idle 0 max' ]")


@pytest.fixture(scope="module")
def broken(guest, rig_server):
    disk = rig_server.add(8 * MIB, seed=None, attach=False)
    with guest.plugged(disk.file, "BROKEN") as device:
        script = f"d=($(disks 3 8M)); fill $(array '-l 10' ${{d[@]::2}} {device}); echo ${{d[@]}}"
        with stack(guest, FILL + script) as others:
            yield Broken(guest, disk, device, others)
    rig_server.close_disks()


def test_the_guard_puts_the_settings_back_after_kill_9(broken):
    with broken.repairing() as pid:
        broken.guest.run(f"kill -9 {pid}")
    broken.wait_until_restored()


@full
def test_sigterm_puts_the_settings_back(broken):
    with broken.repairing() as pid:
        broken.guest.run(f"kill -9 $(pgrep -P {pid}); kill {pid}")
    broken.wait_until_restored()


@full
@pytest.mark.parametrize("by_daemon", [False, True])
def test_what_a_killed_guard_leaves_is_put_back_later(broken, by_daemon):
    with broken.repairing() as pid:
        broken.guest.run(f"kill -9 $(pgrep -P {pid}) {pid}")
    assert broken.settings()[0] == "check"
    if by_daemon:
        broken.disk.fail(broken.offset, 512)
        start_daemon(broken.guest, broken.device, "off")
        wait_for_log(broken.guest, "md settings put back")
        broken.guest.run("systemctl stop stack-scrubd")
    else:
        assert broken.guest.run("scrubd repair --restore --json").json() == {"restored": [ARRAY]}
    assert broken.settings() == ["idle", "0", "max"]


@full
@pytest.mark.parametrize(
    ("setting", "value", "usual"), [("action", "frozen", "idle"), ("max", 1024, "max")]
)
def test_an_array_that_another_has_in_hand_is_left_alone(broken, setting, value, usual):
    broken.guest.run(f"echo {value} > {MD}/sync_{setting}")
    try:
        before = broken.settings()
        done = scrubd(broken.guest, "repair")
        assert (done.code, broken.settings()) == (1, before)
        assert "is busy" in done.json()["repairs"][0]["message"]
    finally:
        broken.guest.run(f"echo {usual} > {MD}/sync_{setting}")


@full
def test_a_rebuild_that_starts_during_the_check_runs_to_its_end(broken):
    guest, (first, _, spare) = broken.guest, broken.others
    broken.disk.heal()
    guest.run(f"mdadm -q {ARRAY} --add {spare}")
    with broken.repairing():
        guest.run(f"echo faulty > {MD}/dev-{first.removeprefix('/dev/')}/state &")
        guest.wait_until(f"grep -qx 1 {MD}/degraded")
    guest.wait_until(f"grep -qx 0 {MD}/degraded")
    broken.wait_until_restored()


def test_with_a_degraded_array_nothing_is_attempted(broken):
    """This comes last, since it leaves the array degraded."""
    guest = broken.guest
    broken.disk.fail(broken.offset, 512)
    guest.run(f"mdadm -q {ARRAY} --fail {broken.others[1]}")
    broken.wait_until_restored()
    broken.disk.clear_log()
    start_daemon(guest, broken.device, "auto")
    wait_for_log(guest, "left for later.*md42 is degraded")
    done = scrubd(guest, "repair")
    (repair,) = done.json()["repairs"]
    assert (done.code, repair["status"]) == (1, "refused")
    assert "degraded" in repair["message"]
    assert not broken.disk.failed_reads()
