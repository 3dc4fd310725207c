"""scrubd-mend's write to one place must not pass for another program's write to a second."""

import pytest

from scrubd.mend.plan.subject import Subject
from scrubd.stack.plan import Plan
from tests.rigs.filesystems import run
from tests.rigs.mending import MIB
from tests.rigs.photo_disk import PhotoDisk


def with_two_findings(rig, tmp_path):
    """Return a disk with one in free space and one in a file, and the offset of the latter."""
    host = PhotoDisk(rig(16 * MIB, seed=None), tmp_path, 1)
    (marginal,) = host.scattered(1)
    run("blockdev", "--flushbufs", host.disk.path)
    for sector in (marginal, host.free):
        host.disk.fail(sector, 512)
    assert host.verify().returncode == 3
    return host, marginal


@pytest.mark.parametrize(("stranger", "status"), [(False, "healed"), (True, "corrupt")])
def test_a_sector_that_reads_again_after_a_mend_elsewhere(rig, tmp_path, stranger, status):
    host, marginal = with_two_findings(rig, tmp_path)
    if stranger:
        where = f"of={host.disk.path}", f"seek={marginal // 512}"
        run("dd", "if=/dev/urandom", *where, "count=1", "oflag=direct")

    host.plan("--zero", "--yes")
    host.disk.heal()
    host.verify()

    assert dict(host.listed()) == {marginal: status, host.free: "healed"}


def test_a_run_that_is_killed_after_a_job_has_told_of_its_writes(rig, tmp_path, monkeypatch):
    host, marginal = with_two_findings(rig, tmp_path)
    run_jobs = Plan.run

    def killed_at_the_end(plan):
        yield from run_jobs(plan)
        monkeypatch.setattr(Subject, "tell", lambda *_: None)

    monkeypatch.setattr(Plan, "run", killed_at_the_end)

    host.plan("--zero", "--yes")
    host.disk.heal()
    host.verify()

    assert dict(host.listed()) == {marginal: "healed", host.free: "healed"}
