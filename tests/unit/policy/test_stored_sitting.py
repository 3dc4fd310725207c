"""A state that an earlier version stored in the middle of a whole-disk read goes on with it."""

import pytest

from scrubd.core.codec import decode, encode
from scrubd.core.units import MIB
from scrubd.policy.memory import Memory
from scrubd.policy.schedule.sitting import Sitting
from tests.rigs.disk_state import HeldDisk


def as_stored_earlier(memory, *flags):
    stored = encode(memory)
    del (agenda := stored["agenda"])["sitting"]
    agenda |= {name: name in flags for name in ("hurry", "start_anew", "verifying")}
    if "sweep" in flags:
        agenda["acceleration"]["sweep"] = {"until_s": 1e9, "hurry": True}
    stored["sleep"]["wake_s"] = 0.0 if "wake_s" in flags else None
    return stored | {"pause_lifted": "pause_lifted" in flags, "retry": {"tries": 1, "due_s": 5}}


@pytest.mark.parametrize(
    ("flags", "sitting"),
    [
        ("", None),
        ("hurry", Sitting("now", "reading")),
        ("hurry wake_s start_anew", Sitting("now", "starting")),
        ("sweep", Sitting("now", "finishing")),
        ("wake_s", Sitting("wake", "reading")),
        ("wake_s start_anew", Sitting("wake", "starting")),
        ("start_anew", Sitting("recovery", "starting")),
        ("verifying hurry start_anew pause_lifted", Sitting("verify", "starting", True)),
        ("verifying hurry wake_s", Sitting("verify", "reading", False)),
        ("verifying pause_lifted", Sitting("verify", "finishing", True)),
    ],
)
def test_the_flags_become_one_sitting(flags, sitting):
    memory = decode(Memory, as_stored_earlier(HeldDisk().record.memory, *flags.split()))
    assert memory.agenda.sitting == sitting
    assert decode(Memory, encode(memory)) == memory


@pytest.mark.parametrize(
    ("flags", "reads"), [("hurry", 5), ("wake_s", 5), ("wake_s start_anew", 8)]
)
def test_a_sleeper_is_read_to_its_end_and_then_left_alone(flags, reads):
    before = HeldDisk("sleeps: yes")
    before.state.hurry()
    record = before.run_until(lambda disk: disk.hardware.reads == 3).record
    record.memory = decode(Memory, as_stored_earlier(record.memory, *flags.split()))
    disk = HeldDisk("sleeps: yes", 8 * MIB, record).run_passes()
    assert (disk.hardware.reads, disk.now_s < 60) == (reads, True)
    assert record.memory.agenda.sitting is None
