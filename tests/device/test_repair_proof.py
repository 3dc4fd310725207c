"""A repair is `healed` only if the layer has rewritten the place. btrfs stands for all layers."""

import json
import os
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.stack.repair import carry_out, plan_repair
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import mounted, run
from tests.rigs.truth import MIB, PAGE


@pytest.fixture
def doubled(rig, tmp_path):
    """Give a disk whose btrfs keeps its data twice, and a block of one copy."""
    disk, content = rig(256 * MIB, seed=None), os.urandom(PAGE)
    run("mkfs.btrfs", "-qK", "-d", "dup", "-m", "single", disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        Path(folder, "a").write_bytes(content + os.urandom(PAGE))
        run("sync", "-f", folder)
        start = Path(disk.file).read_bytes().index(content)
        yield disk, Extent(start, start + PAGE)


def test_a_rewritten_sector_is_healed_with_its_checks(doubled, daemon):
    disk, block = doubled
    disk.fail(block.start, PAGE)
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1, unreadable_bytes=PAGE)
    done = scrubd.run("repair", "--json")
    (repair,) = json.loads(done.stdout)["repairs"]
    assert (done.returncode, repair["status"]) == (0, "healed")
    checks = {check["name"]: check["result"] for check in repair["checks"]}
    assert checks == {"rewritten": "proven", "reads": "proven"}
    assert [error["status"] for error in scrubd.ask("errors")["errors"]] == ["healed"]


@pytest.mark.parametrize(
    ("fault", "status"),
    [({"times": 1}, "unproven"), ({"after": 3, "every": 3}, "unreadable")],
    ids=["fails-only-before", "fails-now-and-then"],
)
def test_a_marginal_sector_that_happens_to_read_is_not_healed(doubled, fault, status):
    disk, block = doubled
    (job,) = plan_repair(disk.path, [block])
    disk.fail(block.start, PAGE, **fault)
    (result,) = carry_out(disk.path, job)
    assert (result.status, result.checks[0].result) == (status, "not shown")
