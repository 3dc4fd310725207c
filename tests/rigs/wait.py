"""Waiting for a condition, in place of sleeping for a guessed time."""

import time

POLL_S = 0.02


def wait_until(condition, timeout_s=30, what=""):
    """Call `condition` until it returns something true, and return that."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"waited {timeout_s} s for {what or 'a condition'}")
        time.sleep(POLL_S)
    return value
