"""Waiting for a condition, in place of sleeping for a guessed time."""

import time

POLL_S = 0.02
# To ask a daemon costs about as much as its own work, so a long wait asks less often.
_POLL_S_MAX = 0.1


def wait_until(condition, timeout_s=30, what=""):
    """Call `condition` until it returns something true, and return that."""
    began_s = time.monotonic()
    while not (value := condition()):
        if (waited_s := time.monotonic() - began_s) > timeout_s:
            raise TimeoutError(f"waited {timeout_s} s for {what or 'a condition'}")
        time.sleep(min(POLL_S + waited_s / 20, _POLL_S_MAX))
    return value
