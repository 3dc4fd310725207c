"""Words for a drive's hours and self-tests, which tell a buyer what it has been through."""

from scrubd.core.text import counted
from scrubd.core.units import HOUR_S, YEAR_S
from scrubd.policy.smart.age import WRAP_HOURS, Witness
from scrubd.policy.smart.report import SelfTest, SelfTestKind
from scrubd.policy.smart.summary import SmartSummary

_WITNESSES: dict[Witness | None, str] = {
    "farm": "Seagate's FARM log",
    "statistics": "its device statistics",
    "earlier": "an earlier report",
    "self-test": "its log of self-tests",
}
_KINDS: dict[SelfTestKind, str] = {
    "long": "long self-test",
    "short": "short self-test",
    "other": "self-test of another kind",
}
_RESULTS = {"passed": "passed", "failed": "failed", "aborted": "was aborted"}


def hours_text(hours: int) -> str:
    years = hours * HOUR_S / YEAR_S
    return counted(hours, "hour") + (f" ({years:.1f} years)" if years >= 1 else "")


def age_text(smart: SmartSummary) -> str:
    age, said = smart.age, smart.power_on_hours
    if (hours := age.hours or said) is None:
        return "The drive does not say for how long it has been powered on."
    if not age.counter or said is None:
        text = f"It has been powered on for {hours_text(hours)}."
        if smart.farm_hours is not None:
            return f"{text} Seagate's FARM log says {counted(smart.farm_hours, 'hour')}."
        if smart.farm_problem:
            return f"{text} Seagate's FARM log could show a reset, but {smart.farm_problem}."
        return text
    if age.counter == "behind":
        return (
            f"SMART says {counted(said, 'hour')}, but {_WITNESSES[age.shown_by]} shows "
            f"{hours_text(hours)}. That count may have wrapped, be in another unit, or have been "
            "reset."
        )
    cause = f"went back to 0 after {WRAP_HOURS - 1:,}" if age.counter == "wrapped" else "was reset"
    return (
        f"It has been powered on for at least {hours_text(hours)}, going by "
        f"{_WITNESSES[age.shown_by]}. SMART says {counted(said, 'hour')}, so that count {cause}."
    )


def self_tests_text(smart: SmartSummary) -> str:
    """Tell of the last test of each kind, and of a failure that a later test would hide."""
    tests = smart.self_tests or ()
    sentences = ["A self-test is running."] if smart.self_test_running else []
    ended = [test for test in tests if test.result != "running"]
    last = {test.kind: test for test in reversed(ended)}
    for kind, name in _KINDS.items():
        if test := last.get(kind):
            sentences.append(f"The last {name} {_outcome(test)}.")
    failure = next((test for test in ended if test.result == "failed"), None)
    if failure and failure not in last.values():
        sentences.append(f"An earlier {_KINDS[failure.kind]} {_outcome(failure)}.")
    nothing = "It gave no log of self-tests." if smart.self_tests is None else "None is logged."
    return " ".join(sentences) or nothing


def _outcome(test: SelfTest) -> str:
    when = "" if test.power_on_hours is None else f" at hour {test.power_on_hours:,}"
    return _RESULTS[test.result] + when
