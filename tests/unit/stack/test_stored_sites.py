"""What is shown of a stored location, once the world has changed."""

import os
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scrubd.advice.sites import as_of_now, site_json
from scrubd.core.findings import Finding
from scrubd.core.ranges import Extent
from scrubd.core.sites import (
    DamageSite,
    EarlierSigns,
    Layer,
    NextStep,
    Protection,
    SecondCopy,
    site_from,
)
from scrubd.disk.findings import wants_search
from scrubd.host import named_files
from scrubd.host.named_files import NamedFiles, as_seen
from scrubd.linux.mounts import Mount
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer
from scrubd.stack.climb import Trail
from scrubd.stack.digest import renewed
from scrubd.stack.location import Location
from tests.unit.daemon.test_messages import STATUS, message, place

PLACE = Extent(4096, 8192)
LAYERS = (Layer("xfs", "/dev/sdx1", 0, None),)
REPLACE = "mdadm /dev/md0 --replace /dev/sdx1"


def file_site(path, **more):
    site = DamageSite(PLACE, "file", LAYERS, "unreadable", path, paths=(path,), found_unix_s=2**33)
    return replace(site, takes_writes=True, mendable=True, **more)


def finding_of(site, status="unreadable"):
    return Finding(PLACE, True, status, "read", 1.0, locations=(site,))


def shown(site):
    return site_json(as_of_now(site, "A", attached=True), "A")


def test_a_disk_that_comes_back_is_not_given_the_command_for_its_old_name(tmp_path):
    (sign := tmp_path / "diskseq").write_text("7")
    copy = SecondCopy("/dev/md0", False, NextStep("replace it", REPLACE), None, None, False)
    site = file_site("/srv/a", second_copy=copy, signs=((str(sign), "7"),))
    assert shown(site)["command"] == REPLACE and not wants_search(finding_of(site))
    sign.write_text("8")
    assert (shown(site)["command"], shown(site)["paths"]) == ("scrubd locate A", ["/srv/a"])
    assert "/dev/" not in shown(site)["summary"] and wants_search(finding_of(site))


def test_a_message_that_has_waited_names_no_device_that_is_another_disks_by_now():
    told = message(place(0, "redundancy", "parity on /dev/sdx1", REPLACE))
    assert REPLACE in told.body
    moved = replace(STATUS, device="/dev/sdy")
    told = message(place(0, "metadata", "the journal on /dev/sdx1", REPLACE), status=moved)
    assert "sdx" not in told.body and "scrubd locate /dev/sdy" in told.body


def test_a_sentence_of_an_earlier_release_keeps_its_file_and_loses_its_device():
    stored = shown(file_site("/srv/a"))
    del stored["needs"]  # which no earlier release had
    assert shown(site_from(stored, "unreadable")) == stored
    site = site_from(stored | {"command": REPLACE}, "unreadable")
    assert (shown(site)["command"], shown(site)["paths"]) == ("scrubd locate A", ["/srv/a"])
    assert wants_search(finding_of(site))


@pytest.fixture
def looked_at(monkeypatch):
    mount = Mount("1", "1", "0:1", "/", "/", "rw", "tmpfs", "none", "rw")
    monkeypatch.setattr(named_files, "read_mounts", lambda: [mount])
    return lambda site: as_seen(site, NamedFiles(lambda _: True).look([site]))


def test_a_name_that_another_file_has_taken_gets_no_command(tmp_path, looked_at):
    (path := tmp_path / "a").touch()
    site = file_site(str(path), inode=path.stat().st_ino)
    assert looked_at(site) == site
    path.rename(tmp_path / "b")
    path.touch()
    assert shown(looked_at(site))["command"] == "scrubd locate A"
    assert wants_search(finding_of(looked_at(site)))


def test_parity_is_advised_only_while_it_is_there_and_newer_than_the_file(tmp_path, looked_at):
    (path := tmp_path / "a").touch()
    site = looked_at(file_site(str(path), parity=Protection(str(tmp_path / "parity"))))
    assert "--from" in shown(site)["command"] and "is not there" in shown(site)["advice"]
    (tmp_path / "parity").touch()
    assert "--parity" in shown(looked_at(site))["command"]
    assert shown(looked_at(replace(site, found_unix_s=1.0)))["command"] == "scrubd locate A"


def test_a_clock_that_is_behind_makes_no_file_seem_changed(tmp_path, looked_at, monkeypatch):
    (path := tmp_path / "a").touch()
    site = file_site(str(path), parity=Protection(str(path)), found_unix_s=1.0)
    monkeypatch.setattr(named_files, "time", SimpleNamespace(time=lambda: 2.0))
    assert not wants_search(finding_of(looked_at(site)))


def test_a_corrupt_file_has_a_way_on_if_its_parity_file_is_of_no_use():
    told = shown(file_site("/srv/a", status="corrupt", parity=Protection("/p")))
    assert told["command"] == "scrubd parity check A /p"
    assert told["advice"].endswith("`scrubd-mend A --from BACKUP_FOLDER`")


def test_a_file_on_a_sleeping_disk_is_not_looked_at(monkeypatch):
    mount = Mount("1", "1", "8:1", "/", "/", "rw", "xfs", "/dev/sdx1", "rw")
    monkeypatch.setattr(named_files, "read_mounts", lambda: [mount])
    monkeypatch.setattr(Volume, "at", lambda path: Volume(path, path, 1))
    monkeypatch.setattr("scrubd.stack.reach.disks_read", lambda *_: {"/dev/sdx"})
    sites = [file_site(os.devnull)]
    assert NamedFiles(lambda paths: paths != {"/dev/sdx"}).look(sites) == {}
    assert os.devnull in NamedFiles(lambda _: True).look(sites)


@pytest.mark.parametrize(
    ("status", "kind", "inode", "paths", "is_kept"),
    [
        ("unreadable", "file", 12, ["/new"], True),
        ("unreadable", "unknown", None, ["/old"], True),  # it is locked for now
        ("unreadable", "free", None, [], False),
        ("corrupt", "free", None, ["/old"], True),
    ],
)
def test_a_later_search_loses_no_name_and_no_evidence(status, kind, inode, paths, is_kept):
    evidence, volume = EarlierSigns(("then", 5), None, None), Volume("a", "a", 2**20)
    finding = finding_of(file_site("/old", inode=12, evidence=evidence), status)
    answer = Answer(PLACE, "xfs", kind, "it", paths=("/new",) if inode else (), inode=inode)
    now = Location(PLACE, Trail(PLACE, LAYERS, answer, None, volume), status)
    (site,) = renewed(volume, finding, [now])
    assert (site.all_paths, site.evidence == evidence) == (paths, is_kept)
    assert site.former_paths == (("/old",) if inode else ())
    assert not wants_search(finding_of(site))
