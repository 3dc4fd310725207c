"""What a disk is called, and which names a command takes for it."""

import io
import time
from dataclasses import replace

import pytest
from rich.cells import cell_len
from rich.console import Console

from scrubd.advice.remedies import remedies_for
from scrubd.advice.steps import advice_for
from scrubd.advice.wording import in_words, shown_name
from scrubd.cli.status.overview import overview
from scrubd.config.settings import Policy
from scrubd.core.errors import ConfigError, ScrubdError
from scrubd.core.findings import Finding, Findings
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, Layer
from scrubd.host.access import OpenHost
from scrubd.linux.discovery.inventory import find_disk
from scrubd.linux.discovery.rules import name_of_absent
from scrubd.mend.plan import subject
from scrubd.status import DiskStatus, HostStatus, PaceStatus
from tests.rigs.discovery import config_of, host_fixture, inventory, taken  # noqa: F401
from tests.rigs.disk_state import HeldDisk

NAMED = "disks: [{match: {serial: AAA}, name: bay 3}]"


def status_of(disk, **changes):
    names = {key: getattr(disk, key) for key in ("id", "serial", "label", "name", "mount_point")}
    rest = {"state": "resting", "size_bytes": 1, "oldest_read_at": 0, "pace": PaceStatus(1, 1, "")}
    return DiskStatus(device=disk.path, **names | rest | changes)


def pick(word, status, config):
    return OpenHost(config, status).recorded(word).status


def by_status(word, config):
    disks = [status_of(disk) for disk in inventory(NAMED).disks]
    return pick(word, HostStatus(True, disks, [], []), config)


@pytest.fixture
def nas(host):
    first = host.sata("sda", serial="AAA")
    host.mount(first.partition(1, size_bytes=10**8), "/boot")
    host.mount(first.partition(2), "/srv/my films")
    second = host.sata("sdb", serial="BBB").partition(1).describe(ID_FS_LABEL="photos")
    host.mount(host.dm("dm-0", [second]), "/srv/photos")
    host.sata("sdc", serial="CCC").describe(ID_FS_LABEL="spare")
    host.mount(host.md("md0", [host.sata("sdd"), host.sata("sde")]), "/md")
    host.mount(host.sata("sdf"), "/btrfs", kind="btrfs", others=[host.sata("sdg")])
    for name in ("sdh", "sdi"):
        host.sata(name).partition(1).describe(ID_FS_TYPE="zfs_member", ID_FS_LABEL="tank")
    host.mount("tank/home", "/zfs", kind="zfs")
    return host


def test_a_disk_is_shown_by_name_else_mount_point_else_label(nas):
    shown = [shown_name(disk) for disk in inventory(NAMED).disks[:3]]
    assert shown == ["bay 3 (AAA)", "/srv/photos (BBB)", "spare (CCC)"]
    assert shown_name(taken()["sda"]) == "/srv/my films (AAA)"


def test_an_absent_disk_is_shown_by_nothing_that_another_may_have_taken(nas):
    shown = [shown_name(status_of(disk, state="missing")) for disk in inventory().disks[:2]]
    assert shown == ["AAA", "photos (BBB)"]
    assert name_of_absent(config_of(NAMED), taken()["sda"]) == "bay 3"


@pytest.mark.parametrize("find", [find_disk, by_status])
def test_each_name_leads_to_its_disk_and_a_shared_one_lists_the_choices(nas, find):
    config, disks = config_of(NAMED), taken()
    words = ["bay 3", "/boot", "/srv/my films/", "/srv/photos", "photos", "spare"]
    assert [find(word, config).serial for word in words] == [*["AAA"] * 3, "BBB", "BBB", "CCC"]
    for word, pair in {"/md": "de", "/btrfs": "fg", "/zfs": "hi", "tank": "hi"}.items():
        with pytest.raises(ScrubdError, match="names several disks") as caught:
            find(word, config)
        assert all(disks[f"sd{letter}"].id in caught.value.one_line() for letter in pair)


@pytest.mark.parametrize("name", ["sdc", "spare"])
def test_a_name_never_hides_another_disk(nas, name):
    with pytest.raises(ScrubdError, match="names several disks"):
        find_disk(name, config_of(NAMED.replace("bay 3", name)))


def test_a_mount_point_never_leads_to_the_absent_disk_that_had_its_device(nas):
    gone = status_of(replace(taken()["sda"], id="gone"), state="missing")
    with pytest.raises(ScrubdError, match="no disk called"):
        pick("/boot", HostStatus(True, [gone], [], []), config_of())


def test_the_path_of_a_disk_that_is_left_out_is_not_answered_with_give_a_path(nas):
    with pytest.raises(ScrubdError, match="no disk called") as caught:
        pick("/dev/sdb", HostStatus(True, [status_of(taken()["sda"])], [], []), config_of())
    assert "`scrubd plan` says why" in caught.value.one_line()


def test_a_replaced_disk_shares_its_name_until_it_is_forgotten(nas):
    new, config = status_of(taken(NAMED)["sda"]), config_of(NAMED)
    old = replace(new, id="old", state="missing")
    assert pick("bay 3", HostStatus(True, [new], [old], []), config) == new
    with pytest.raises(ScrubdError, match="names several disks"):
        subject.find_disk_to_mend(OpenHost(config, HostStatus(True, [new, old], [], [])), "bay 3")


def test_a_mount_point_leads_to_the_array_or_partition_that_is_scrubbed(nas):
    config = config_of("discover: no\ndisks: [{match: /dev/md0}, {match: /dev/sda1}]")
    assert find_disk("/md", config).path.endswith("/md0")
    assert find_disk("/boot", config).path.endswith("/sda1")


@pytest.mark.parametrize("name", ["a/b", "-x", "''", '"a\\e[2J"', "x" * 65])
def test_a_name_that_no_command_could_take_is_refused(name):
    with pytest.raises(ConfigError, match=r"scrubd.yaml:1: name: "):
        config_of(NAMED.replace("bay 3", name))


def test_what_was_stored_of_an_absent_disk_loses_its_device(nas):
    extent, layers = Extent(0, 512), (Layer("ext4", "/dev/sdb1", 0, None),)
    words = "the journal of the ext4 on /dev/sdb1", None, "e2fsck /dev/sdb1"
    site = DamageSite(extent, "metadata", layers, "unreadable", *words)
    findings = Findings([Finding(extent, True, "unreadable", "read", 1.0, locations=(site,))])
    gone = replace(status_of(taken()["sdb"], state="missing"), device="/dev/sdb")
    gone = replace(gone, remedies=remedies_for(findings, gone.id, attached=False))
    advice = str(list(advice_for(gone)))
    assert "ext4 on this disk" in advice and "sdb" not in advice


def test_the_event_of_a_missing_disk_names_no_device():
    held = HeldDisk()
    held.state.end_lease()
    held.state.detach(Policy(), wanted=True, name="bay 3")
    held.state.check_conditions(stuck=False, booting=False, slow_too=True)
    assert [event.message for event in held.state.unsaved().events] == ["bay 3 (A) is missing"]


def test_the_table_fits_80_columns_and_says_when_each_disk_was_read(nas):
    changes = {"name": "北" * 40, "failed_reads": 1234, "last_pass_at": time.time() - 52 * 60}
    disk = status_of(taken()["sda"], pass_eta=time.time() + 3000, **changes)
    (console := Console(width=200, file=io.StringIO())).print(
        overview(HostStatus(True, [disk], [], []))
    )
    [row] = [line for line in console.file.getvalue().splitlines() if "52 minutes ago" in line]
    assert cell_len(row) == 80 and row.endswith("1,234 failed")


@pytest.mark.parametrize(
    ("duration_s", "words"),
    [(-5, "1 second"), (78, "1 minute"), (86400, "24 hours"), (7e6, "81 days")],
)
def test_a_duration_is_given_in_words(duration_s, words):
    assert in_words(duration_s) == words
