"""What the tests of sick drives share."""

import json

import pytest
import yaml

from tests.rigs.command import scrubd

SPRUNG_MAX = 3


@pytest.fixture(name="scan")
def scan_fixture(tmp_path):
    """`scan(*disks, **policy)` runs `scrubd scan`. Its result has `disks`, or `disk` for one."""

    def run(*disks, as_json=True, **policy):
        config = tmp_path / "scan.yaml"
        config.write_text(yaml.safe_dump({"discover": False, "policy": policy}))
        result = scrubd("scan", "-c", config, *["--json"] * as_json, *(d.link for d in disks))
        assert "Traceback" not in result.stderr
        if as_json:
            result.disks = json.loads(result.stdout)["disks"]
            result.disk = result.disks[0]
        return result

    return run


def places(entries):
    """Return the (offset, length) of findings or weak places."""
    return [(entry["offset_bytes"], entry["length_bytes"]) for entry in entries]


def holds(place, offset):
    return place[0] <= offset < place[0] + place[1]


def missed(entries, offsets):
    """Return the offsets that no entry holds."""
    return [at for at in offsets if not any(holds(place, at) for place in places(entries))]


def baseless(entries, offsets):
    """Return the entries that hold none of the offsets."""
    return [place for place in places(entries) if not any(holds(place, at) for at in offsets)]


def weak_places(daemon):
    return daemon.ask("errors")["weak"]


def one_more_pass(daemon, disk=None):
    before = daemon.wait_for(disk, passes=1, state="resting")
    daemon.ask("now", disk=before["id"])
    return daemon.wait_for(disk, passes=before["passes"] + 1, state="resting")


def pauses_after_returns_s(disk, trap):
    """Return how long the disk was left unread each time that it came back from the trap."""
    reads = disk.reads()
    return [
        next(r.start_s for r in reads if r.start_s > sprung_s and (r.ok or r.start_s > back_s))
        - back_s
        for sprung_s, back_s in zip(trap.sprung_s, trap.returns_s, strict=True)
    ]
