"""`match` and `skip`, and finding a disk by a name."""

import os

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.core.units import DAY_S, MIB
from scrubd.linux.discovery.inventory import find_disk, still_attached
from tests.rigs.discovery import config_of, host_fixture, inventory, reasons, taken  # noqa: F401


@pytest.fixture
def nas(host):
    host.sata("sda", model="WDC WD40EFRX-68N32N0", serial="WD-1").partition()
    host.sata("sdb", model="WDC WD40EFRX-68N32N0", serial="WD-2")
    host.sas("sdc", serial="0123")
    return host


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "disk [a].img"
    path.write_bytes(bytes(4096))
    return path


@pytest.mark.parametrize(
    ("match", "names"),
    [
        ("/dev/disk/by-id/ata-WDC_*", ["sda", "sdb"]),
        ("'/dev/sd[bc]'", ["sdb", "sdc"]),
        ("{model: WDC WD40EFRX-68N32N0}", ["sda", "sdb"]),
        ("{model: wdc_wd40*, serial: '*2'}", ["sdb"]),
        ("{model: SEAGATE ST4*}", ["sdc"]),
        ("{serial: '0123'}", ["sdc"]),
    ],
)
def test_a_rule_names_disks_by_path_model_or_serial(nas, match, names):
    assert list(taken(f"discover: no\ndisks:\n- match: {match}")) == names
    assert reasons(f"discover: no\ndisks:\n- match: {match}") == {}
    skipping = f"disks:\n- match: {match}\n  skip: true"
    assert reasons(skipping) == dict.fromkeys(names, "skipped by /etc/scrubd.yaml:2")
    assert not taken(skipping).keys() & set(names)


def test_later_rules_win_key_by_key(nas):
    disks = taken("""
disks:
- {match: /dev/sd?, sleeps: yes, wake_after: 10d, skip: yes}
- {match: /dev/sda, wake_after: 20d, skip: no}
- {match: /dev/sdb, wake_after: 30d}""")
    assert list(disks) == ["sda"]
    assert (disks["sda"].policy.sleeps, disks["sda"].policy.wake_after_s) == (True, 20 * DAY_S)


def test_a_region_from_one_rule_is_rounded_up_to_a_segment_from_another(nas):
    text = "disks: [{match: /dev/sda, segment: 4MiB}, {match: /dev/sda, region: 6MiB}]"
    assert taken(text)["sda"].policy.region_bytes == 8 * MIB


def test_a_partition_of_a_disk_that_is_read_whole_only_lends_it_settings(nas):
    text = "disks: [{match: /dev/sda1, sleeps: yes}]"
    assert taken(text)["sda"].policy.sleeps is True
    assert "read whole" in reasons(text)["sda1"]
    [warning] = inventory("disks: [{match: /dev/sda1, skip: yes}]").warnings
    assert "is read whole" in warning


@pytest.mark.parametrize(
    "text",
    [
        "{discover: no, disks: [{match: /dev/sda1}]}",
        "disks: [{match: /dev/sd?, skip: yes}, {match: /dev/sda1}]",
    ],
)
def test_a_partition_alone_is_read_with_the_counters_and_smart_of_its_disk(nas, text):
    whole = taken()["sda"]
    [part] = inventory(text).disks
    assert (part.id, part.size_bytes) == (f"{whole.id}-part1", 10**9)
    assert (part.stat_dirs, part.smart_type) == (whole.stat_dirs, "sat")
    assert still_attached(part)


@pytest.mark.parametrize("first", ["/dev/sd*", "/dev/sda1"])
def test_a_skipped_disk_is_not_read_through_its_partitions(nas, first):
    text = f"disks: [{{match: {first}}}, {{match: {{serial: WD-1}}, skip: yes}}]"
    assert list(taken(text)) == ["sdb", "sdc"]


def test_an_image_by_two_names_and_its_loop_device_are_one_disk(host, image):
    (image.parent / "link").symlink_to(image)
    text = f"discover: no\ndisks:\n- match: {image}\n- match: {image.parent}/lin?\n"
    [disk] = inventory(text).disks
    assert (disk.path, disk.stat_dirs, disk.medium) == (str(image), (), "none")
    loop = host.loop("loop3", image, size_bytes=4096)
    [looped] = inventory(text + "- match: /dev/loop*").disks
    assert (looped.path, looped.id, looped.medium) == (loop.path, disk.id, "none")
    assert looped.is_named(str(image))


@pytest.mark.parametrize(
    ("match", "why"),
    [
        ("/dev/sdq", "/dev/sdq does not exist"),
        ("/dev/disk", "/dev/disk is a folder"),
        ("/dev/dangling", "is a link to nothing"),
        ("/dev/pipe", "is a pipe"),
        ("/dev/round", "too many levels"),
        ("/dev/hd*", "no disk or image file fits /dev/hd*"),
        ("{model: X, serial: WD-1}", "no disk has model 'X' and serial 'WD-1'"),
    ],
)
def test_a_rule_that_matches_nothing_draws_a_warning_with_its_line(nas, match, why):
    (nas.root / "dev/dangling").symlink_to("nowhere")
    (nas.root / "dev/round").symlink_to("round")
    os.mkfifo(nas.root / "dev/pipe")
    [warning] = inventory(f"disks:\n- match: {match}").warnings
    assert warning.startswith("/etc/scrubd.yaml:2: ") and why in warning


def test_a_disk_is_found_by_any_of_its_names_with_its_policy(nas):
    text = "disks: [{match: /dev/sdb, sleeps: yes}]"
    disk = taken(text)["sdb"]
    for name in ("sdb", "/dev/sdb", disk.id, "WD-2", f"/dev/disk/by-id/{disk.id}", disk.path):
        assert find_disk(name, config_of(text)) == disk
        assert disk.is_named(name)
    assert not any(map(disk.is_named, ["sda", "/dev/sda", "WD-1", "", "/", "a/\0"]))


def test_a_path_finds_what_is_not_in_the_inventory(nas, image, monkeypatch):
    config = config_of("discover: no")
    assert find_disk("/dev/sda1", config).id.endswith("-part1")
    monkeypatch.chdir(image.parent)
    assert find_disk(image.name, config).path == str(image)


@pytest.mark.parametrize(
    ("name", "why"),
    [("/dev/sdq", "does not exist"), ("ZZZ", "no attached disk"), ("WD-1", "several disks")],
)
def test_a_name_that_finds_no_single_disk_is_an_error_with_a_hint(nas, name, why):
    nas.usb("sdd", serial="WD-1")
    with pytest.raises(ScrubdError, match=why) as error:
        find_disk(name, config_of())
    assert error.value.hint


@pytest.mark.parametrize("has_diskseq", [True, False])
def test_another_disk_under_the_same_name_is_not_the_one_attached(host, has_diskseq):
    host.remove_udev()
    block = host.nvme("nvme0n1", serial="OLD")
    if not has_diskseq:
        (block.folder / "diskseq").unlink()
    disk = taken()["nvme0n1"]
    assert still_attached(disk)
    block.remove()
    assert not still_attached(disk)
    host.nvme("nvme0n1", serial="NEW")
    assert not still_attached(disk)


def test_an_image_that_was_replaced_is_not_the_one_attached(host, image):
    disk = find_disk(str(image), config_of())
    assert still_attached(disk)
    image.with_name("new").write_bytes(bytes(4096))
    image.with_name("new").replace(image)
    assert not still_attached(disk)
