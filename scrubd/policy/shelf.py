"""When a disk that is kept unplugged should be read again."""

from scrubd.config.settings import Policy


def is_due(policy: Policy, oldest_read_s: float, now_s: float) -> bool:
    """Say whether a disk's oldest data is old enough for the disk to be due while it is absent."""
    return policy.shelf_due_s is not None and now_s - oldest_read_s >= policy.shelf_due_s
