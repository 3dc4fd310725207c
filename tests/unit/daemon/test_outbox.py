"""Batching and retries, with a real hook and the waits cut short."""

import json
from types import SimpleNamespace

import pytest

from scrubd.core.codec import decode, encode
from scrubd.daemon.notify import outbox as module
from scrubd.daemon.notify.events import Event
from scrubd.daemon.notify.outbox import Batch, Outbox, run_hook
from tests.rigs.wait import wait_until

# Like the example hooks, it succeeds at a pass whatever is broken.
SCRIPT = """
cd "$0" && event=$(cat)
case $event in '{"event": "pass"'*) ;; *) if [ -e broken ]; then echo >> failures; exit 1; fi;; esac
printf '%s\\n' "$event" >> calls
"""


class Hook:
    def __init__(self, folder):
        self.command = ("/bin/sh", "-c", SCRIPT, str(folder))
        self.broken, self._folder = folder / "broken", folder

    def _lines(self, name):
        path = self._folder / name
        return path.read_text().split("\n")[:-1] if path.exists() else []

    def calls(self, least=0):
        wait_until(lambda: len(self._lines("calls")) >= least, what=f"{least} calls")
        return [json.loads(line) for line in self._lines("calls")]

    def wait_for_failures(self, least):
        wait_until(lambda: len(self._lines("failures")) >= least, what=f"{least} failures")


@pytest.fixture
def hook(tmp_path):
    return Hook(tmp_path)


@pytest.fixture
def outbox(hook):
    box = Outbox({})
    box.configure(hook.command)
    box.start()
    yield box
    box.configure(None)


@pytest.fixture
def jump_to(outbox, monkeypatch):
    """The outbox's clock stands still, but for these jumps."""

    def jump(now_s):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now_s))
        outbox.post([])

    jump(0)
    return jump


def event(number=0, kind="unreadable", disk="A"):
    return Event(kind, disk, "/dev/sda", 0, f"error {number}", {"number": number})


def numbers(*calls):
    return [each["number"] for call in calls for each in call["events"]]


def deliver(outbox, one):
    outbox.post([one])
    wait_until(lambda: one.kind not in outbox.with_events([]))


def test_a_thousand_errors_make_two_calls(outbox, hook, jump_to):
    deliver(outbox, event(0))
    for number in range(1, 1000):
        outbox.post([event(number, disk="AB"[number % 2])])
    outbox.post([event(kind="smart")])
    assert [call["event"] for call in hook.calls(2)] == ["unreadable", "smart"]

    jump_to(500)
    outbox.post([event(kind="stuck")])
    assert hook.calls(3)[2]["event"] == "stuck"
    jump_to(600)
    first, _, _, rest = hook.calls(4)
    assert numbers(first, rest) == list(range(1000))
    assert (rest["count"], rest["disks"]) == (999, ["B", "A"])
    assert rest["message"] == "error 1 (and 998 more like it, on 2 disks)"


@pytest.mark.parametrize("kind", ["unreadable", "corrupt"])
def test_what_lies_at_many_errors_makes_no_call_of_its_own(kind, outbox, hook, jump_to):
    deliver(outbox, event(0, kind))
    outbox.post([event(0, "located")])
    deliver(outbox, event(kind="smart"))  # which would have had to queue behind it
    outbox.post([event(1, kind), event(1, "located"), event(2, kind)])
    jump_to(500)
    deliver(outbox, event(kind="stuck"))
    jump_to(600)
    wait_until(lambda: not outbox.with_events([]))
    calls = hook.calls()
    assert [call["event"] for call in calls] == [kind, "smart", "stuck", kind]
    assert (numbers(calls[3]), numbers(calls[3]["located"])) == ([1, 2], [0, 1])
    assert calls[3]["message"] == (
        "error 1 (and 1 more like it, on 1 disk); error 0 (and 1 more like it, on 1 disk)"
    )


def test_what_lies_at_a_lone_error_is_told_soon(outbox, hook, jump_to):
    deliver(outbox, event(0))
    outbox.post([event(0, "located")])
    jump_to(10)
    assert [call["event"] for call in hook.calls(2)] == ["unreadable", "located"]


def test_a_failed_call_keeps_its_locations(outbox, hook, jump_to):
    hook.broken.touch()
    outbox.post([event(0, "located")])
    wait_until(lambda: outbox.problem)
    outbox.post([event(1)])
    hook.wait_for_failures(2)
    deliver(outbox, event(kind="pass"))
    hook.broken.unlink()
    jump_to(5)
    assert numbers(hook.calls(2)[1]["located"]) == [0]
    wait_until(lambda: outbox.problem is None and not outbox.with_events([]))


def test_a_failed_call_is_tried_again_with_what_came_since(outbox, hook, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_S_MIN", 0.01)
    monkeypatch.setattr(module, "_RETRY_S_MAX", 0.05)
    hook.broken.touch()
    outbox.post([event(0)])
    hook.wait_for_failures(1)
    outbox.post([event(1)])
    hook.wait_for_failures(4)
    assert outbox.problem == "/bin/sh exited with status 1"
    hook.broken.unlink()
    assert numbers(*hook.calls(1)) == [0, 1]
    wait_until(lambda: outbox.problem is None and not outbox.with_events([]))


def test_retries_come_ever_less_often_until_a_success():
    outbox = Outbox({})
    waits_s = [outbox._note_result("smart", "it broke") for _ in range(9)]
    assert waits_s == [5, 10, 20, 40, 80, 160, 320, 600, 600]
    outbox._note_result("smart", None)
    assert outbox._note_result("smart", "it broke") == 5


def test_success_at_one_kind_does_not_hide_failure_at_another(outbox, hook, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_S_MIN", 3600)
    hook.broken.touch()
    outbox.post([event(1), event(2, "pass")])
    hook.calls(1)
    wait_until(lambda: "pass" not in outbox.with_events([]))
    assert outbox.problem

    hook.broken.unlink()
    outbox.configure(hook.command)  # a reload tries at once
    assert numbers(*hook.calls(2)) == [2, 1]


def test_a_hook_that_hangs_is_killed_and_its_event_is_kept(outbox, hook, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(module, "HOOK_LIMIT_S", 0.1)
        outbox.configure(("/bin/sleep", "60"))
        outbox.post([event(7)])
        assert "did not finish" in wait_until(lambda: outbox.problem)
    outbox.configure(hook.command)
    assert numbers(*hook.calls(1)) == [7]


def test_past_a_thousand_events_the_rest_are_counted_and_all_of_it_can_be_stored():
    outbox = Outbox({})
    outbox.configure(("true",))
    outbox.post(event(number) for number in range(1200))
    stored = json.dumps(encode(outbox.with_events([event(disk="B")])))
    call = decode(dict[str, Batch], json.loads(stored))["unreadable"].to_json()
    assert (call["count"], call["disks"], numbers(call)) == (1201, ["A", "B"], list(range(1000)))


def test_nothing_is_kept_while_on_event_is_off():
    outbox = Outbox({})
    outbox.post([event()])
    assert outbox.with_events([event()]) == {}


def test_what_a_hook_says_as_it_dies_stays_text():
    command = ("/bin/sh", "-c", r"printf 'first\n\033[2Jlast\n' >&2; kill -9 $$")
    problem = run_hook(command, Batch([event().document]))
    assert problem == r"/bin/sh was killed by signal 9, saying '\x1b[2Jlast'"
