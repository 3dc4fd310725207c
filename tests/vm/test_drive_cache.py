"""A scripted drive's cache and its VERIFY, behind the real kernel."""

import json

import pytest

from tests.vm.stacks import FOLDER, stack

pytestmark = pytest.mark.vm_full

MIB, SECTOR = 1 << 20, 4096
CONFIG = f"{FOLDER}/scrubd.yaml"
DRIVES = [("hba", True, 32, 256), ("bot", False, 48, 16)]


@pytest.fixture
def scrubd(guest):
    """Returns what runs a command with a config for one disk."""

    def configure(device, **policy):
        config = {
            "discover": False,
            "state_dir": f"{FOLDER}/state",
            "socket": f"{FOLDER}/control.sock",
            "metrics": {"listen": "off"},
            "policy": {"smart_every": "off", "sleeps": False} | policy,
            "disks": [{"match": device}],
        }
        guest.run(f"rm -rf {FOLDER}/state; mkdir -p {FOLDER}")
        guest.put(CONFIG, json.dumps(config))
        return lambda words: guest.run(f"{words} -c {CONFIG}", check=False, timeout_s=900)

    yield configure
    guest.run(f"rm -rf {FOLDER}/state")


def moved_bytes(unit, op):
    return sum(entry["count"] * 512 for entry in unit.log if entry["op"] == op)


@pytest.mark.parametrize(("bus", "has_fua", "size_mib", "cache_mib"), DRIVES)
def test_the_cache_hides_no_slow_sector_and_no_failed_write(
    guest, plug_drive, scrubd, bus, has_fua, size_mib, cache_mib
):
    traits = {"has_fua": has_fua, "cache_bytes": cache_mib * MIB, "fail_s": 0.1}
    unit, device = plug_drive(bus, size_mib * MIB, **traits)
    guest.run(f"mkfs.ext4 -qF -b 4096 -O ^has_journal -E nodiscard {device} 32M; udevadm settle")
    mended, leaky, slow = 6000, 7000, size_mib * 256 - 100
    unit.drive.bad |= {mended, leaky}
    unit.drive.leaky.add(leaky)
    unit.drive.slow[slow] = 1.5
    unit.drive.cache.clear()
    run = scrubd(device)
    assert run(f"scrubd verify {device}").code == 3
    [place] = run("scrubd errors --json").json()["weak"]
    assert (place["reason"], place["offset_bytes"] // 32768) == ("slow", slow // 8)

    unit.log.clear()
    mends = run(f"scrubd-mend {device} --zero --yes --json").json()["mends"]
    assert {one["offset_bytes"] // SECTOR: one["status"] for one in mends} == {
        mended: "healed",
        leaky: "unreadable",
    }
    assert moved_bytes(unit, "READ") < (8 if has_fua else size_mib + 8) * MIB


@pytest.mark.parametrize("fake_verify", [False, True])
def test_a_drive_verifies_itself_or_is_caught(plug_drive, scrubd, fake_verify):
    unit, device = plug_drive(
        "hba", 128 * MIB, vendor="LABSAS", fail_s=0.1, fake_verify=fake_verify
    )
    unit.drive.bad |= (bad := {600})
    unit.drive.cache.clear()
    unit.log.clear()
    run = scrubd(device, read_with="verify")
    done = run(f"scrubd verify {device}")
    errors = run("scrubd errors --json").json()["errors"]
    assert (done.code, {error["offset_bytes"] // SECTOR for error in errors}) == (3, bad)
    link_test_bytes = 120 * SECTOR  # once, before a first bad sector is believed
    assert (moved_bytes(unit, "READ") - link_test_bytes < 1.28 * MIB) == (not fake_verify)
    assert ("sooner than" in run(f"scrubd status {device}").stdout) == fake_verify
    assert ("sooner than" in done.stderr) == fake_verify


@pytest.mark.parametrize("has_fua", [True, False])
def test_a_repair_that_does_not_stick_is_not_healed(guest, plug_drive, scrubd, has_fua):
    unit, device = plug_drive("hba", 16 * MIB, has_fua=has_fua, cache_bytes=6 * MIB, fail_s=0.1)
    with stack(guest, f"array '-l 1' {device} $(disk other 16M)"):
        unit.drive.bad |= {2000, 3000}
        unit.drive.leaky.add(3000)
        unit.drive.cache.clear()
        run = scrubd(device)
        assert run(f"scrubd verify {device}").code == 3
        repairs = run(f"scrubd repair {device} --json").json()["repairs"]
        statuses = {one["offset_bytes"] // SECTOR: one["status"] for one in repairs}
        assert statuses == {2000: "healed", 3000: "unreadable"}


def test_a_small_partition_is_proven_by_way_of_its_drive(guest, plug_drive, scrubd):
    unit, device = plug_drive("uas", 40 * MIB, has_fua=False, cache_bytes=16 * MIB, fail_s=0.1)
    guest.run(f"echo 2048,16384 | sfdisk -q {device}; udevadm settle")
    guest.run(f"mkfs.ext4 -qF -b 4096 -O ^has_journal -E nodiscard {device}1; udevadm settle")
    unit.drive.bad |= {256 + 1500, 256 + 1800, 9000}
    unit.drive.leaky.add(256 + 1800)
    unit.drive.cache.clear()
    run = scrubd(f"{device}1")
    assert run(f"scrubd verify {device}1").code == 3
    done = run(f"scrubd-mend {device}1 --zero --yes --json")
    statuses = {one["offset_bytes"] // SECTOR: one["status"] for one in done.json()["mends"]}
    assert f"{device} has other bad places" in done.stderr
    assert statuses == {1500: "healed", 1800: "unreadable"}
    assert "4 KiB cannot be read" in run(f"scrubd verify {device}1").stdout
