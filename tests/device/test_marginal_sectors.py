"""A sector that fails every other read can be compared with its signature, and rewritten."""

import json

import pytest

from scrubd.core.units import MIB
from tests.conftest import SOAK
from tests.rigs.mending import Mender

SIGNING = {"first_pass": "off", "signatures": "on"}
AT = 3 * MIB + 70_144


@pytest.fixture
def host(rig, daemon):
    disk = rig(8 * MIB)
    host = Mender(disk, daemon(disk, policy=SIGNING, start=False))
    assert verify(host)["verdict"] == "passed"
    fail_next_read(host)
    assert [place["offset_bytes"] for place in verify(host)["weak"]] == [AT]
    fail_next_read(host)
    return host


def fail_next_read(host):
    host.disk.heal()
    host.disk.fail(AT, 512, every=2)


def verify(host):
    return json.loads(host.scrubd.run("verify", host.disk.path, "--json").stdout)["disks"][0]


def test_a_segment_that_reads_only_in_parts_is_compared(host):
    result = verify(host)
    assert (result["failed_reads"] > 0, result["verified_share"]) == (True, 1)
    host.disk.corrupt(AT + 4096)
    fail_next_read(host)
    errors = verify(host)["errors"]
    assert [(error["offset_bytes"], error["status"]) for error in errors] == [(3 * MIB, "corrupt")]


@pytest.mark.parametrize("words", [(), *[("--whole-disk",)] * SOAK])
def test_a_refresh_tries_a_weak_sector_until_it_reads(host, words):
    contents = host.contents()
    done = host.mend("--refresh", "--yes", *words)
    assert done.returncode == 0, done.stdout + done.stderr
    assert (host.disk.failing(), host.contents() == contents) == ([], True)
    assert verify(host)["weak"] == []
