"""Whether a sleeping disk may be read now: in a ride, or because scrubd wakes it."""

import math

from scrubd.config.settings import Policy
from scrubd.core.units import format_duration
from scrubd.policy.decisions import Wait
from scrubd.policy.host import WAKES_APART_S, Host
from scrubd.policy.memory import Memory

_LATE_FACTOR = 1.5  # of its time, after which a pass is plainly behind and not yet overdue
_FULL = "waiting to be woken until another disk is done (max_wakes)"
_SPACED = f"waiting its turn to be woken; disks spin up {WAKES_APART_S:.0f} s apart"
_ASLEEP = "will be read when something else spins it up"
_STOPPED = "a timer such as hd-idle has stopped it while scrubd was reading"
_ON_TRIAL = "left alone for some hours, to learn whether it has been given a standby timer"


class WakeControl:
    def __init__(self, disk_id: str, memory: Memory, host: Host) -> None:
        self.kept_up = False  # scrubd itself holds the disk awake
        self._disk_id, self._memory, self._host = disk_id, memory, host
        self._booked = False  # the host has it in its queue, or counts it as up

    def lead_s(self, policy: Policy, now_s: float, *, narrowing: bool) -> float | Wait:
        """Return how far the pass may run ahead of its pace, or the wait if the disk is down."""
        sleep, agenda = self._memory.sleep, self._memory.agenda
        due = self._due_in_s(policy, now_s) <= 0
        riding, spinning = sleep.riding(now_s, policy), sleep.spinning(now_s, policy)
        # A failed read is followed up even past `linger`: the next ride may be months away.
        urgent = agenda.urgent or (spinning and narrowing)
        if urgent or (due and (self.kept_up or not riding)):
            wait_s = self._host.wake_in_s(self._disk_id, now_s, spinning=spinning, urgent=urgent)
            self.kept_up, self._booked = not wait_s, True
            if wait_s:
                is_full = self._host.is_held_by_max_wakes(self._disk_id)
                return Wait("asleep", _FULL if is_full else _SPACED, wait_s)
        else:
            self.let_go()
            if not riding:
                return self.leave_alone(policy, now_s)
        if due and not agenda.sitting:
            # A wake reads the whole disk, and as one pass it can do that in order of address.
            agenda.begin_sitting("wake", anew=agenda.passes.step > 0)
        return math.inf if due else sleep.lead_s

    def leave_alone(self, policy: Policy, now_s: float) -> Wait:
        """End the ride, if there is one, and wait for the next or for `wake_after`."""
        sleep, due_in_s = self._memory.sleep, self._due_in_s(policy, now_s)
        sleep.end_ride()
        if in_use_s := sleep.in_use_for_s(now_s, policy):
            reason = "on schedule; nothing needs to be read yet"
            return Wait("resting", reason, min(in_use_s, due_in_s), open_ended=True)
        reason = _ON_TRIAL if sleep.is_on_trial(now_s, policy) else _ASLEEP
        if sleep.stop:
            limit = f", for at most {format_duration(s)}" if (s := sleep.ride_s_max) else ""
            reason = f"{_STOPPED}; it {_ASLEEP}{limit}"
        return Wait("asleep", reason, due_in_s)

    def let_go(self) -> None:
        """Stop holding the disk awake, or waiting to."""
        if self._booked:
            self.kept_up = self._booked = False
            self._host.release(self._disk_id)

    def _due_in_s(self, policy: Policy, now_s: float) -> float:
        """Return the time until `wake_after` asks for the disk."""
        agenda = self._memory.agenda
        if policy.wake_after_s is None:
            agenda.end_sitting("wake")
            return math.inf
        after_s = policy.wake_after_s
        if self._memory.sleep.proof_has_lapsed(policy):
            after_s = max(after_s, _LATE_FACTOR * agenda.pass_time_s(policy, now_s))
        due_s = agenda.passes.covered_since_s + after_s
        return 0.0 if agenda.sits_for("wake") else due_s - now_s
