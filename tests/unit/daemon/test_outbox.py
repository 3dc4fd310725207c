"""Order, batching and retries, with a real hook and the waits cut short."""

import json
import threading
from dataclasses import dataclass, field
from types import SimpleNamespace

import pytest

from scrubd.core.codec import encode
from scrubd.daemon.notify import delivery
from scrubd.daemon.notify.backlog import Backlog, WaitingEvent, meta_of, stored_backlogs
from scrubd.daemon.notify.hook import Hook, call_json
from scrubd.daemon.notify.outbox import Outbox
from scrubd.daemon.notify.urls import Messenger
from scrubd.disk.events import FINDINGS, Event
from scrubd.store.database import Store
from tests.rigs.wait import wait_until

# Like the example hooks, it succeeds at a pass whatever is broken.
SCRIPT = """
cd "$0" && event=$(cat)
case $event in '{"event": "pass"'*) ;; *) if [ -e broken ]; then echo >> failures; exit 1; fi;; esac
printf '%s\\n' "$event" >> calls
"""


class Script:
    def __init__(self, folder):
        self.receiver = Hook(("/bin/sh", "-c", SCRIPT, str(folder)))
        self.broken, self._folder = folder / "broken", folder

    def _lines(self, name):
        path = self._folder / name
        return path.read_text().split("\n")[:-1] if path.exists() else []

    def calls(self, least=0):
        wait_until(lambda: len(self._lines("calls")) >= least, what=f"{least} calls")
        return [json.loads(line) for line in self._lines("calls")]

    def wait_for_failures(self, least):
        wait_until(lambda: len(self._lines("failures")) >= least, what=f"{least} failures")


@dataclass
class Phone(Messenger):
    """A URL of `notify`, but for Apprise. It hangs until it is `up`."""

    key: str = "phone"
    name: str = "phone"
    up: threading.Event = field(default_factory=threading.Event)
    messages: list = field(default_factory=list)

    def check(self):
        return None

    def send(self, call):
        self.up.wait()
        self.messages.append([(event["event"], event["number"]) for event in call.events])


@pytest.fixture
def hook(tmp_path):
    return Script(tmp_path)


@pytest.fixture
def outbox(hook):
    box = Outbox({})
    box.configure([hook.receiver])
    box.start()
    yield box
    box.configure([])


@pytest.fixture
def jump_to(outbox, monkeypatch):
    """The outbox's clock stands still, but for these jumps."""

    def jump(now_s):
        monkeypatch.setattr(delivery, "time", SimpleNamespace(monotonic=lambda: now_s))
        outbox.post([])

    jump(0)
    return jump


def event(number=0, kind="unreadable", disk="A", **details):
    if kind in (*FINDINGS, "located", "healed"):
        details |= {"offset_bytes": number * 4096, "length_bytes": 512}
    return Event(kind, disk, "/dev/sda", 0, f"error {number}", {"number": number} | details)


def numbers(*calls):
    return [each["number"] for call in calls for each in call["events"]]


def story(calls):
    return [(call["event"], *numbers(call)) for call in calls]


def waiting(outbox, key="outbox"):
    return outbox.with_events([])[key].events


def deliver(outbox, one, key="outbox"):
    outbox.post([one])
    wait_until(lambda: one.document not in waiting(outbox, key))


def test_a_thousand_errors_make_two_calls(outbox, hook, jump_to):
    deliver(outbox, event(0))
    outbox.post([event(number) for number in range(1, 1000)])
    jump_to(599)
    deliver(outbox, event(kind="stuck", disk="B"))
    jump_to(600)
    first, _, rest = hook.calls(3)
    assert numbers(first, rest) == list(range(1000))
    assert rest["message"] == "error 1 (and 998 more like it, on 1 disk)"


def test_no_disk_waits_for_another_and_disks_with_the_same_news_share_a_call(outbox, hook, jump_to):
    deliver(outbox, event(0))
    outbox.post([event(1), event(2, disk="B"), event(3, disk="C")])
    assert (numbers(call := hook.calls(2)[1]), call["disks"]) == ([2, 3], ["B", "C"])
    assert event(1).document in waiting(outbox)


def test_a_finding_that_waits_is_told_before_its_healing(outbox, hook, jump_to):
    deliver(outbox, event(0))
    outbox.post([event(1)])
    deliver(outbox, event(1, "healed"))
    assert story(hook.calls()) == [("unreadable", 0), ("unreadable", 1), ("healed", 1)]


def test_mixed_kinds_share_calls_but_never_pass_news_of_their_place_or_disk(outbox, hook, jump_to):
    told = [(1, "unreadable"), (2, "weak"), (3, "unreadable"), (4, "weak"), (1, "healed")]
    told += [(1, "unreadable"), (0, "smart"), (5, "unreadable")]
    outbox.post([event(*each) for each in told])
    assert story(hook.calls(6)) == [
        *(("unreadable", 1, 3), ("weak", 2, 4), ("healed", 1)),
        *(("unreadable", 1), ("smart", 0), ("unreadable", 5)),
    ]


@pytest.mark.parametrize("kind", ["unreadable", "corrupt"])
def test_what_lies_at_many_errors_makes_no_call_of_its_own(kind, outbox, hook, jump_to):
    deliver(outbox, event(0, kind))
    outbox.post([event(0, "located"), event(1, kind), event(1, "located"), event(2, kind)])
    jump_to(500)
    deliver(outbox, event(kind="stuck", disk="B"))
    jump_to(600)
    call = hook.calls(3)[2]
    assert (numbers(call), numbers(call["located"])) == ([1, 2], [0, 1])
    assert call["message"] == (
        "error 1 (and 1 more like it, on 1 disk); error 0 (and 1 more like it, on 1 disk)"
    )


def test_a_damaged_file_leads_its_call_and_does_not_wait_for_free_space(outbox, hook, jump_to):
    deliver(outbox, event(0))
    outbox.post([event(0, "located", lies_in="free")])
    jump_to(10)
    hook.calls(2)
    outbox.post([event(1, "located", lies_in="free"), event(2, "located", lies_in="file")])
    call = hook.calls(3)[2]
    assert (call["message"], numbers(call)) == ("error 2 (and 1 more like it, on 1 disk)", [1, 2])


def test_a_failed_call_is_tried_again_with_what_came_since(outbox, hook, monkeypatch):
    monkeypatch.setattr(delivery, "_RETRY_S_MIN", 0.01)
    monkeypatch.setattr(delivery, "_RETRY_S_MAX", 0.05)
    hook.broken.touch()
    outbox.post([event(0), event(0, "located")])
    hook.wait_for_failures(1)
    outbox.post([event(1)])
    hook.wait_for_failures(4)
    assert outbox.problems() == [(hook.receiver, "/bin/sh exited with status 1")]
    hook.broken.unlink()
    (call,) = hook.calls(1)
    assert (numbers(call), numbers(call["located"])) == ([0, 1], [0])
    wait_until(lambda: not outbox.problems() and not waiting(outbox))


def test_retries_come_ever_less_often_until_a_success(hook):
    box, call = (
        delivery.Delivery(Backlog(), lambda: None),
        Backlog([WaitingEvent(event().document)]),
    )

    def fail():
        box._note_result(hook.receiver, call, "it broke")
        return box._failures["A"].wait_s

    assert [fail() for _ in range(9)] == [5, 10, 20, 40, 80, 160, 320, 600, 600]
    box._note_result(hook.receiver, call, None)
    assert fail() == 5


def test_success_for_one_disk_does_not_hide_failure_for_another(outbox, hook, jump_to):
    hook.broken.touch()
    outbox.post([event(1)])
    wait_until(outbox.problems)
    deliver(outbox, event(2, "pass", "B"))
    assert outbox.problems()

    hook.broken.unlink()
    outbox.configure([hook.receiver])  # a reload tries at once
    assert numbers(*hook.calls(2)) == [2, 1]


def test_a_hook_that_hangs_is_killed_and_its_event_is_kept(outbox, hook, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("scrubd.daemon.notify.hook.HOOK_LIMIT_S", 0.1)
        outbox.configure([Hook(("/bin/sleep", "60"))])
        outbox.post([event(7)])
        assert "did not finish" in wait_until(outbox.problems)[0][1]
    outbox.configure([hook.receiver])
    assert numbers(*hook.calls(1)) == [7]


def test_a_receiver_that_hangs_holds_up_no_other_and_hears_of_no_pass(outbox, hook, jump_to):
    outbox.configure([phone := Phone(), hook.receiver])
    deliver(outbox, event(1, "smart"))
    deliver(outbox, event(2, "pass"))
    assert (numbers(*hook.calls()), waiting(outbox, "phone")) == (
        [1, 2],
        [event(1, "smart").document],
    )
    phone.up.set()
    assert wait_until(lambda: phone.messages) == [[("smart", 1)]]


def test_a_message_waits_a_moment_for_the_name_of_the_file(outbox, jump_to):
    outbox.configure([phone := Phone()])
    phone.up.set()
    outbox.post([event(1), event(2, disk="B")])
    deliver(outbox, event(3, "hot", "C"), "phone")
    deliver(outbox, event(1, "located"), "phone")
    jump_to(15)
    wait_until(lambda: len(phone.messages) == 3)
    assert phone.messages == [
        [("hot", 3)],
        [("unreadable", 1), ("located", 1)],
        [("unreadable", 2)],
    ]


def test_a_damaged_file_is_not_kept_from_the_phone_by_news_of_free_space(outbox, jump_to):
    outbox.configure([phone := Phone()])
    phone.up.set()
    outbox.post([event(1)])
    deliver(outbox, event(1, "located", lies_in="free"), "phone")
    jump_to(10)
    outbox.post([event(2), event(2, "located", lies_in="free"), event(3)])
    deliver(outbox, event(0, "hot", "B"), "phone")
    deliver(outbox, event(3, "located", lies_in="file"), "phone")
    assert [len(message) for message in phone.messages] == [2, 1, 4]


def test_a_corrected_url_gets_what_waited_for_the_wrong_ones_and_others_get_it_once():
    outbox = Outbox({})
    outbox.configure([Phone("kept"), Phone("wrong"), Phone("wrong too")])
    outbox.post([event(1)])
    outbox.configure([Phone("kept"), Phone("right")])
    stored = {key: backlog.events for key, backlog in outbox.with_events([]).items()}
    assert stored == {"outbox": [], "kept": [event(1).document], "right": [event(1).document]}


def test_all_findings_that_waited_for_the_hook_arrive(outbox, hook, jump_to):
    hook.broken.touch()
    outbox.post([event(number) for number in range(1200)])
    wait_until(outbox.problems)
    hook.broken.unlink()
    jump_to(600)
    wait_until(lambda: not waiting(outbox, "outbox"))
    assert numbers(*hook.calls()) == list(range(1200))
    assert [len(call["events"]) for call in hook.calls()] == [1000, 200]


def test_fewer_passes_than_findings_are_kept_for_a_receiver():
    events = [event(number, kind).document for kind in ("pass", "weak") for number in range(1200)]
    assert Backlog(map(WaitingEvent, events)).unlisted == {("A", "pass"): 200}


def test_past_the_limit_events_are_counted_and_all_of_it_is_stored(tmp_path, monkeypatch):
    monkeypatch.setattr("scrubd.daemon.notify.backlog._LISTED_MAX", 1000)
    outbox, store = Outbox({}), Store(str(tmp_path))
    for receivers in ([Hook(("true",)), Phone("gone")], [Hook(("true",)), Phone()]):
        outbox.configure(receivers)
        outbox.post([event(number) for number in range(1200) if receivers[1].key == "gone"])
        backlogs = outbox.with_events([event(7, disk="B")])
        store.save([], encode(meta_of(backlogs)), {k: b.events for k, b in backlogs.items()})
    restored = stored_backlogs(store.load(check=True))
    assert restored.keys() == {"outbox", "phone"}
    for call in map(call_json, restored.values()):
        assert (call["count"], call["disks"]) == (1201, ["A", "B"])
        assert numbers(call) == [*range(1000), 7]


def test_what_an_earlier_version_only_counted_is_still_told(tmp_path):
    store, older = Store(str(tmp_path)), {"unreadable": {"events": [], "unlisted": {"B": 5}}}
    store.save([], {"outbox": older}, {"outbox": [event().document]})
    call = call_json(stored_backlogs(store.load())["outbox"])
    assert (call["count"], call["disks"]) == (6, ["A", "B"])


def test_nothing_is_kept_without_a_receiver():
    outbox = Outbox({})
    outbox.configure([])
    outbox.post([event()])
    assert outbox.with_events([event()])["outbox"].events == []


def test_what_a_hook_says_as_it_dies_stays_text():
    command = ("/bin/sh", "-c", r"printf 'first\n\033[2Jlast\n' >&2; kill -9 $$")
    problem = Hook(command).send(Backlog([WaitingEvent(event().document)]))
    assert problem == r"/bin/sh was killed by signal 9, saying '\x1b[2Jlast'"
