"""Whether a step asks for a backup is a field of it, and is not read out of its command."""

from dataclasses import replace

from scrubd.advice.sites import next_step, site_json
from scrubd.cli.findings_table import _many_files
from scrubd.core.codec import decode
from scrubd.core.ranges import Extent
from scrubd.core.sites import DamageSite, Layer, NextStep, Protection

LAYERS = (Layer("ext4", "/dev/sdx1", 0, None),)


def file_site(**more):
    return DamageSite(
        Extent(0, 512), "file", LAYERS, "unreadable", "/a", paths=("/a",), takes_writes=True, **more
    )


def test_a_file_needs_a_backup_in_place_or_a_whole_copy():
    assert next_step(file_site(mendable=True), "A").needs == "backup"
    assert site_json(file_site(), "A")["needs"] == "copy"


def test_a_name_that_looks_like_the_placeholder_asks_for_no_backup():
    site = file_site(parity=Protection("/my BACKUP_FILES/parity"))

    assert site_json(site, "A")["needs"] == "parity"


def test_many_files_that_one_parity_brings_back_get_one_command():
    site = file_site(parity=Protection("/parity"))
    places = [site_json(replace(site, paths=(name,)), "A") for name in ("/a", "/b")]

    assert "  To mend them: scrubd-mend A --parity /parity" in _many_files(places, "A")


def test_a_step_that_was_stored_without_the_field_still_opens():
    assert decode(NextStep, ["replace it", "mdadm"]) == NextStep("replace it", "mdadm", None)
