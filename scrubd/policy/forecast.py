"""When a disk's pass will end, when it is overdue, and when an unplugged disk is due."""

from functools import partial

from scrubd.config.settings import Policy
from scrubd.policy.schedule.pace import CATCH_UP_FACTOR_MAX
from scrubd.policy.scrubber import Scrubber


def is_due(policy: Policy, oldest_read_s: float, now_s: float) -> bool:
    """Say whether a disk's oldest data is old enough for the disk to be due while it is absent."""
    return policy.shelf_due_s is not None and now_s - oldest_read_s >= policy.shelf_due_s


def overdue_s(scrubber: Scrubber, now_s: float) -> float:
    """Return the moment after which the disk is overdue, unless it is read meanwhile."""
    memory, policy = scrubber.memory, scrubber.policy
    agenda = memory.agenda
    size_bytes, pass_s = memory.geometry.size_bytes, agenda.pass_time_s(policy, now_s)
    limit_s = partial(memory.deadline.age_limit_s, size_bytes, policy, pass_s)
    own_limit_s = limit_s(sleeper=False) if memory.sleep.proof_has_lapsed(policy) else 0.0
    return agenda.passes.oldest_read_s + max(limit_s(sleeper=scrubber.sleeper), own_limit_s)


def pass_left_s(scrubber: Scrubber, now_s: float) -> float | None:
    """Return how long the rest of the pass should take, or None if that is up to others."""
    memory, policy = scrubber.memory, scrubber.policy
    agenda, left_bytes = memory.agenda, memory.agenda.passes.left_bytes
    reading_s = memory.deadline.reading_s(left_bytes, policy)
    if agenda.hurried:
        return reading_s * policy.hours.share or None
    if scrubber.sleeper and (agenda.sits_for("wake") or not agenda.passes.ended):
        in_sight = scrubber.kept_up or memory.sleep.riding(now_s, policy)
        return reading_s or None if in_sight else None
    pace = agenda.pass_pace(policy, now_s)
    paced_bytes = max(left_bytes - agenda.pacer.owed_bytes, left_bytes / CATCH_UP_FACTOR_MAX)
    left_s = paced_bytes / pace.bytes_per_s / policy.hours.share - (now_s - agenda.accrued_s)
    return max(left_s + agenda.sweep_left_s(policy, now_s), reading_s)
