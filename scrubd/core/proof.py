"""What a verdict is made of. Nothing is called good unless each of its checks is proven."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Proof = Literal["proven", "failed", "not shown"]


@dataclass(frozen=True)
class Check:
    """One claim. It starts as not shown, so that a path that nobody thought of cannot pass."""

    name: str
    result: Proof = "not shown"
    text: str = ""  # for people: what shows it, or else the cause and the way on

    @property
    def holds(self) -> bool:
        return self.result == "proven"


def proven(name: str, text: str) -> Check:
    return Check(name, "proven", text)


def failed(name: str, text: str) -> Check:
    return Check(name, "failed", text)


def not_shown(name: str, text: str) -> Check:
    return Check(name, "not shown", text)


def result_of(checks: Iterable[Check]) -> Proof:
    """A failure outranks a doubt. With no checks at all, nothing is shown."""
    results = {check.result for check in checks}
    if "failed" in results:
        return "failed"
    return "proven" if results == {"proven"} else "not shown"
