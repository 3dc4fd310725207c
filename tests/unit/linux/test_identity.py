"""State follows a disk, whatever it is called and whoever else claims its serial."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.linux.discovery.identity import Identity, assign_ids, file_identity
from tests.rigs.discovery import host_fixture, inventory, reasons, taken  # noqa: F401
from tests.rigs.sysfs import Host

SAFE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:+@-]{0,199}")


def ids(known=None):
    return {name: disk.id for name, disk in taken(known=known).items()}


def places(known=None):
    return (known or {}) | {disk.id: disk.place for disk in inventory(known=known).disks}


def test_ids_follow_disks_that_swap_names_and_ports_and_a_new_disk_has_a_new_one(host):
    blocks = [host.sata("sda", serial="A", port=1), host.sata("sdb", serial="B", port=2)]
    before, known = ids(), places()
    for block in blocks:
        block.remove()
    host.sata("sdb", serial="A", port=2)
    second = host.sata("sda", serial="B", port=1)
    assert ids(known) == {"sda": before["sdb"], "sdb": before["sda"]}
    second.remove()
    host.sata("sda", serial="C", port=1)
    assert ids(known)["sda"] not in before.values()


@pytest.mark.parametrize("udev", [True, False])
def test_the_id_is_the_wwn_or_else_model_and_serial_with_udev_or_without(
    tmp_path, monkeypatch, udev
):
    host = Host(tmp_path, udev=udev).enter(monkeypatch)
    host.sata("sda", wwn="0x5000c500a1b2c3d4")
    host.sata("sdb", model="WDC WD40EFRX-68N32N0", serial="WD-1", wwn=None)
    host.sata("sdc", model="SSD", serial="S7", wwn="0000000000000000")
    host.sas("sdd", serial="Z1Z0", wwn="5000c50012345678")
    host.usb("sde", serial="5758")
    host.nvme("nvme0n1", model="WD Blue", serial="21")
    assert {name: (disk.id, disk.serial) for name, disk in taken().items()} == {
        "sda": ("wwn-0x5000c500a1b2c3d4", "SNSDA"),
        "sdb": ("WDC_WD40EFRX-68N32N0_WD-1", "WD-1"),
        "sdc": ("SSD_S7", "S7"),
        "sdd": ("wwn-0x5000c50012345678", "Z1Z0"),
        "sde": ("Elements_25A3_5758", "5758"),
        "nvme0n1": ("WD_Blue_21", "21"),
    }
    assert inventory().warnings == ()


@pytest.mark.parametrize("udev", [True, False])
@pytest.mark.parametrize(
    ("serial", "wwn"), [("DD5641988", "3001237923792379"), ("000000000001", "5000000000000001")]
)
def test_twins_and_a_disk_with_no_serial_are_three_disks_with_lasting_ids(
    tmp_path, monkeypatch, udev, serial, wwn
):
    host = Host(tmp_path, udev=udev).enter(monkeypatch)

    def plug(*names):
        twins = [host.usb(names[port], serial=serial, wwn=wwn, port=port) for port in (0, 1)]
        return [*twins, host.usb(names[2], serial=None, port=2)]

    blocks = plug("sda", "sdb", "sdc")
    before, known = ids(), places()
    assert len(set(before.values())) == 3
    for disk, warning in zip(inventory().disks, inventory().warnings, strict=True):
        assert "weak identity" in warning and "its port" in warning and disk.id in warning
    for block in blocks:
        block.remove()
    plug("sdc", "sda", "sdb")
    assert ids(known) == ids() == {"sdc": before["sda"], "sda": before["sdb"], "sdb": before["sdc"]}


def test_disks_of_a_batch_with_one_wwn_are_told_by_their_serials_in_any_port(host):
    def plug(**ports):
        for block in list(host.blocks.values()):
            block.remove()
        for serial, port in ports.items():
            host.sata(f"sd{serial.lower()}", model="SSD", serial=serial, wwn=wwn, port=port)
        assert inventory(known=known).warnings == ()
        known.update(places(known))
        return ids(known)

    wwn, known = "502b2a201d1c1b1a", {}
    assert plug(A=1, B=2) == plug(A=2, B=1) == {"sda": "SSD_A", "sdb": "SSD_B"}
    assert plug(A=1) == {"sda": "SSD_A"}
    known = {}
    assert plug(A=1) == {"sda": f"wwn-0x{wwn}"}
    assert plug(B=1) == {"sdb": "SSD_B"}  # a replacement does not pass for read
    assert plug(A=2, B=1) == {"sda": f"wwn-0x{wwn}", "sdb": "SSD_B"}


def test_each_twin_keeps_its_id_as_the_other_comes_and_goes(host):
    first = host.usb("sda", serial="TWIN", port=5)
    known = places()
    [original] = known
    host.usb("sdb", serial="TWIN", port=1)
    both = ids(known)
    assert both["sda"] == original and both["sdb"].startswith(f"{original}@")
    known = places(known)
    first.remove()
    assert ids(known) == {"sdb": both["sdb"]}
    del known[original]
    assert ids(known) == {"sdb": both["sdb"]}


def test_a_twin_in_a_new_port_starts_anew_rather_than_take_the_others_progress(host):
    twins = [host.usb(name, serial="TWIN") for name in ("sda", "sdb")]
    known = places()
    for twin in twins:
        twin.remove()
    host.usb("sda", serial="TWIN", port=7)
    assert ids(known)["sda"] not in known


def test_disks_that_take_turns_in_a_dock_without_a_serial_are_told_by_their_tables(host):
    def visit(uuid, port):
        block = host.usb("sda", serial="0123456789ABCDEF", port=port)
        block.describe(ID_PART_TABLE_UUID=uuid)
        disk_id = ids()["sda"]
        block.remove()
        return disk_id

    assert visit("aa", port=1) == visit("aa", port=2) != visit("bb", port=1)


def test_a_disk_waits_for_udev_instead_of_taking_a_weaker_id_first(host):
    block = host.usb("sda", wwn="5000c500a1b2c3d4", described=False)
    assert "udev" in reasons()["sda"]
    block.describe()
    assert ids() == {"sda": "wwn-0x5000c500a1b2c3d4"}
    block.set("diskseq", 999)  # another disk has the name, and the entry is the last one's
    assert ids() == {}


def test_loop_devices_and_arrays_keep_their_ids_under_other_numbers(host):
    def visit(number, file, offset=0):
        loop = host.loop(f"loop{number}", file, offset=offset)
        array = host.md(f"md{number}", [host.blocks["sda"]])
        disks = taken("{discover: no, disks: [{match: /dev/loop*}, {match: /dev/md*}]}")
        loop.remove()
        array.remove()
        return disks[loop.name].id, disks[array.name].id

    host.sata("sda")
    first = visit(0, "/srv/a.img")
    assert first == visit(127, "/srv/a.img (deleted)")
    assert first[0] not in (visit(0, "/mnt/a.img")[0], visit(0, "/srv/a.img", offset=512)[0])


def test_odd_text_from_a_drive_makes_a_plain_id(host):
    host.usb("sda", model='-$(x) "é"', serial="a\x1b[2J\udcff b")
    assert SAFE_ID.fullmatch(ids()["sda"])


@given(st.text(st.characters(blacklist_categories=["Cs"]), max_size=300))
def test_any_file_name_makes_a_plain_id(name):
    assert SAFE_ID.fullmatch(file_identity(f"/srv/{name}").claim)


@given(st.lists(st.lists(st.tuples(st.sampled_from("AB"), st.sampled_from("pqr")), unique=True)))
def test_ids_differ_and_no_disk_that_stays_put_changes_its_id(history):
    known, last = {}, {}
    for present in history:
        given_ids = assign_ids([Identity(*disk) for disk in present], known)
        now = dict(zip(present, given_ids, strict=True))
        assert len(set(given_ids)) == len(present)
        assert all(now[disk] == last[disk] for disk in now.keys() & last.keys())
        known |= {disk_id: place for (_, place), disk_id in now.items()}
        last = now


def test_twins_that_share_even_a_port_get_different_ids_and_keep_them():
    twins = [Identity("A", "p")] * 3
    first = assign_ids(twins, {})
    assert len(set(first)) == 3
    assert assign_ids(twins, dict.fromkeys(first, "p")) == first
