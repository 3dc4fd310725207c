"""The members of real, stopped md arrays, checked from their signatures alone."""

import json

import pytest

from scrubd.core.units import MIB

DAMAGE_BYTES = 5 * MIB + 7 * 512

# One interpreter runs every command, since starting one takes seconds under emulation.
SCRIPT = """
import contextlib, io, json, os, re, subprocess, sys
from scrubd.cli.main import main

def shell(command):
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout

def signatures(*words):
    sys.argv = ["scrubd", "signatures", *map(str, words), "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main()
        except SystemExit as ending:
            return [ending.code, json.loads(out.getvalue()).get("differences")]

def compared(*span):
    for number, member in enumerate(members):
        assert signatures("make", member, "-o", f"{number}.sig", *span)[0] == 0
    return signatures("compare", kind, *(f"{number}.sig" for number in range(len(members))))

os.chdir(folder)
members = shell("truncate -s 10M 0.img 1.img 2.img; ls *.img | xargs -n1 losetup -f --show")
members = members.split()
shell(f'''set -e
    mdadm --create /dev/md80 --run --quiet --level={level} -n 3 {" ".join(members)}
    mdadm --wait /dev/md80 || true
    dd if=/dev/urandom of=/dev/md80 bs=1M count=7 conv=fsync status=none
    udevadm settle
    mdadm --stop --quiet /dev/md80''')
superblock = shell(f"mdadm --examine {members[0]}")
start = 512 * int(re.search(r"Data Offset : (\\d+)", superblock)[1])
results = {"whole": compared(), "clean": compared("--start", start)}
shell(f"dd if=/dev/urandom of={members[1]} bs=512 seek={damage // 512} count=1 conv=fsync")
results["verified"] = signatures("verify", members[1], "1.sig")
results["damaged"] = compared("--start", start)
print(json.dumps(results))
"""
CLEAN_UP = """
mdadm --stop --quiet /dev/md80 || true
for image in {folder}/*.img; do losetup -j $image -nO NAME | xargs -r losetup -d; done
rm -r {folder}
"""


@pytest.mark.parametrize(
    ("level", "kind", "suspect"), [(5, "--parity", None), (1, "--mirror", "1.sig")]
)
def test_a_stopped_array_compares_clean_and_one_damaged_sector_is_found(
    guest, level, kind, suspect
):
    folder = guest.run("mktemp -d").stdout.strip()
    settings = (folder, level, kind, DAMAGE_BYTES)
    try:
        result = guest.python(f"folder, level, kind, damage = {settings!r}\n{SCRIPT}")
    finally:
        guest.run(CLEAN_UP.format(folder=folder))
    found = json.loads(result.stdout)
    segment = {"offset_bytes": 5 * MIB, "length_bytes": MIB}
    assert found["whole"][0] == 3 and found["whole"][1][0]["offset_bytes"] == 0  # the superblocks
    assert found["clean"] == [0, []]
    assert found["verified"] == [3, [segment | {"suspect": None}]]
    assert found["damaged"] == [3, [segment | {"suspect": suspect}]]


CONFIG = """
discover: false
state_dir: /var/tmp/signing/state
socket: /run/signing.sock
metrics: {listen: off}
policy: {signatures: on, first_pass: 1ms, sleeps: no, smart_every: off}
disks: [{match: {serial: ARCHIVE}}]
"""


def findings_after_pass(guest, number):
    """Run the daemon until that pass has ended."""
    scrubd = "scrubd {} -c /var/tmp/signing/scrubd.yaml".format
    guest.run(f"systemd-run --unit=signing --collect {scrubd('run')}")
    try:
        guest.wait_until(scrubd("now") if number > 1 else "true")
        guest.wait_until(f"({scrubd('status --json')} || true) | grep '\"passes\": {number}'")
        guest.wait_until(f"({scrubd('status --json')} || true) | grep '\"unsorted_bytes\": 0'")
    finally:
        guest.run("systemctl stop signing")
    errors = guest.run(scrubd("errors --json"), check=False).json()["errors"]
    return [(error["status"], error["offset_bytes"]) for error in errors]


@pytest.mark.vm_full
def test_a_change_across_a_real_reboot_is_corrupt_unless_the_kernel_wrote_it(guest, tmp_path):
    image = tmp_path / "archive.img"
    image.write_bytes(bytes(8 * MIB))
    guest.put("/var/tmp/signing/scrubd.yaml", CONFIG)
    with guest.plugged(image, "ARCHIVE"):
        assert findings_after_pass(guest, 1) == []
        with image.open("r+b") as file:
            file.seek(DAMAGE_BYTES)
            file.write(b"\1")
        guest.reboot()
        assert findings_after_pass(guest, 2) == [("corrupt", 5 * MIB)]
        guest.run(f"dd if=/dev/urandom of={guest.disk('ARCHIVE')} bs=1M count=2 conv=fsync")
        assert findings_after_pass(guest, 3) == [("corrupt", 5 * MIB)]
    guest.run("rm -r /var/tmp/signing")


# Five rows of 64 KiB each get a flipped bit, on one member after another. A later row gets two.
RAID6_SCRIPT = (
    SCRIPT.partition("def compared")[0]
    + """
def compared():
    for number, member in enumerate(members):
        assert signatures("make", member, "-o", f"{number}.sig", "--raid6")[0] == 0
    return signatures("compare", "--raid6", *(f"{number}.sig" for number in (3, 0, 4, 2, 1)))

def flip(member, offset):
    with open(member, "r+b", buffering=0) as file:
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 8]), offset)
        os.fsync(file.fileno())

os.chdir(folder)
members = shell("truncate -s 4M $(seq -f %g.img 0 4); ls *.img | xargs -n1 losetup -f --show")
members, results = members.split(), {}
for layout, metadata in arrays:
    shell(f'''set -e
        mdadm --create /dev/md80 --run --quiet --level=6 --chunk=64 --size=1M --layout={layout} \\
            --metadata={metadata} -n 5 {" ".join(members)}
        mdadm --wait /dev/md80 || true
        dd if=/dev/urandom of=/dev/md80 bs=1M count=3 conv=fsync status=none
        udevadm settle
        mdadm --stop --quiet /dev/md80''')
    offset = re.search(r"Data Offset : (\\d+)", shell(f"mdadm --examine {members[0]}"))
    start, clean = 512 * int(offset[1]) if offset else 0, compared()
    for row in range(5):
        flip(members[row], start + row * 65536 + 1234)
    flip(members[0], start + 9 * 65536 + 1)
    flip(members[3], start + 9 * 65536 + 256)
    results[layout] = start, clean, compared()
    shell(f"udevadm settle; mdadm --zero-superblock {' '.join(members)}")
print(json.dumps(results))
"""
)
RAID6_ARRAYS = [
    ("left-symmetric", "1.2"),
    ("right-asymmetric", "0.90"),
    ("left-symmetric-6", "1.0"),
    ("ddf-N-continue", "1.1"),
    ("parity-last", "1.2"),
]


@pytest.mark.vm_full
def test_a_flipped_bit_in_a_raid_6_is_pinned_to_its_member(guest):
    folder = guest.run("mktemp -d").stdout.strip()
    try:
        script = f"folder, arrays = {(folder, RAID6_ARRAYS)!r}\n{RAID6_SCRIPT}"
        results = json.loads(guest.python(script, timeout_s=900).stdout)
    finally:
        guest.run(CLEAN_UP.format(folder=folder))
    assert len(results) == len(RAID6_ARRAYS)
    for layout, (start, clean, (code, found)) in results.items():
        assert (clean, code) == ([0, []], 3), layout
        blamed = [((one["offset_bytes"] - start) // 65536, one["suspect"]) for one in found]
        assert blamed == [*((row, f"{row}.sig") for row in range(5)), (9, None)], layout
    kinds = [one["holds"] for one in results["left-symmetric"][2][1][:5]]
    assert kinds == [["Q"], ["data"], ["P"], ["data"], ["data"]]
