"""The parts of the locator's child that rebuild from parity, and say what that brings back."""

from scrubd.core.errors import ScrubdError
from scrubd.daemon.child_jobs import Assignment, LocateFindings, RebuildOutcome, RebuildSegments
from scrubd.linux.disk import Disk
from scrubd.linux.io.device import Device
from scrubd.linux.tools import GiveWay
from scrubd.protect.parity.kept.advice import with_comebacks
from scrubd.protect.parity.kept.keeping import SparingReader, rebuild_and_keep
from scrubd.protect.parity.kept.prover import Listed
from scrubd.stack.location import Location
from scrubd.store.kept_bytes import KEPT_BYTES_MAX


def rebuilt_segments(job: RebuildSegments, given: Assignment, give_way: GiveWay) -> RebuildOutcome:
    """A segment is given up at its first failed read, and a job has at most one for each place."""
    whose, problem = (job.state_dir, given.disk_id), None
    with Device(given.device) as device:
        reader = SparingReader(device, give_way, len(job.damaged))
        try:
            rebuild_and_keep(*whose, job.damaged, job.unreadable, reader.read, KEPT_BYTES_MAX)
        except ScrubdError as error:
            problem = error.one_line()
    return RebuildOutcome(reader.failures, problem)


def with_kept(
    job: LocateFindings, given: Assignment, found: list[list[Location]], give_way: GiveWay
) -> list[list[Location]]:
    if not job.kept:
        return found
    findings, stat_dirs, sysfs_dir = job.kept
    disk = Disk(given.disk_id, given.device, stat_dirs=stat_dirs, sysfs_dir=sysfs_dir)
    listed = [Listed(f.extent, f.status, f.source, f.found_unix_s) for f in findings]
    locations = [one for its in found for one in its]
    judged = iter(with_comebacks(locations, job.search.state_dir, disk, listed, give_way))
    return [[next(judged) for _ in its] for its in found]
