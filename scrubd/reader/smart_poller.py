"""Puts one question at a time to a drive, in a short-lived thread, so that no read waits for it.

The disk's worker takes the answer in between two reads: a drive counts a failing read long before
the kernel gives up on it, and that growth is no error of its own.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scrubd.core.log import log_bug
from scrubd.core.units import KIB
from scrubd.linux.conditions import hwmon_celsius, runtime_suspended
from scrubd.linux.disk import Disk
from scrubd.linux.smart.parse import Power, SmartAnswer
from scrubd.linux.smart.smartctl import Smartctl
from scrubd.policy.smart.polling import Question
from scrubd.policy.smart.report import SmartReport
from scrubd.reader.traffic import own_reads

_ANSWER_BYTES_MAX = 512 * KIB
_AT_ONCE_MAX = threading.BoundedSemaphore(16)


@dataclass(frozen=True)
class PollResult:
    question: Question | None  # None if it was not asked after all
    power: Power = Power.UNKNOWN
    report: SmartReport | None = None
    celsius: float | None = None
    problem: str | None = None
    of_raid_member: bool = False  # so its addresses are not those of the device that is read
    fault: str | None = None  # why the drive cannot work
    text: str = ""  # of the report, as smartctl printed it


class SmartPoller:
    """`may_ask` has the last word once a question's turn has come. `wake` tells of its answer."""

    def __init__(
        self, disk: Disk, may_ask: Callable[[Question], bool], wake: Callable[[], None]
    ) -> None:
        self._disk, self._may_ask, self._wake = disk, may_ask, wake
        self._smartctl = Smartctl.of(disk)
        self._answers: list[PollResult] = []
        self._bug: str | None = None

    def ask(
        self, question: Question, *, check_power: bool, self_tests: bool, thorough: bool = False
    ) -> None:
        poll = partial(
            self._smartctl.poll, ask_power=check_power, self_tests=self_tests, thorough=thorough
        )
        threading.Thread(target=self._run, args=(question, poll), name="smart", daemon=True).start()

    def take_answer(self) -> PollResult | None:
        return self._answers.pop() if self._answers else None

    def _run(self, question: Question, poll: Callable[[], SmartAnswer]) -> None:
        try:
            with _AT_ONCE_MAX, own_reads(self._disk.stat_dirs, self._excused_bytes()):
                answer = self._ask(question, poll)
        except Exception as error:  # scrubbing goes on without SMART
            if (bug := f"bug in scrubd: {error!r}") != self._bug:
                log_bug(disk=self._disk.id)
            answer, self._bug = PollResult(Question.REPORT, problem=bug), bug
        self._answers.append(answer)
        self._wake()

    def _excused_bytes(self) -> int:
        """Some kernels count a question as a read. But on a disk that may be asleep, where the
        sensor would not be asked, a read is more likely someone's use, and must start a ride."""
        return _ANSWER_BYTES_MAX if self._may_ask(Question.SENSOR) else 0

    def _ask(self, question: Question, poll: Callable[[], SmartAnswer]) -> PollResult:
        if not self._may_ask(question):
            return PollResult(None)
        if runtime_suspended(self._disk):
            return PollResult(question if question is Question.REPORT else None, Power.ASLEEP)
        match question:
            case Question.SENSOR:
                return PollResult(question, celsius=hwmon_celsius(self._disk))
            case Question.POWER:
                return PollResult(question, self._smartctl.power())
            case Question.SELF_TEST:
                return PollResult(question, problem=self._smartctl.start_self_test("short"))
            case Question.LONG_SELF_TEST:
                return PollResult(question, problem=self._smartctl.start_self_test("long"))
        said = poll()
        of_member = self._smartctl.asks_raid_member
        return PollResult(
            question, said.power, said.report, None, said.problem, of_member, said.fault, said.text
        )
