"""The table of steps, from which each life draws its own."""

from collections.abc import Callable
from typing import NamedTuple

from tests.life.host import FILESYSTEM_BYTES

STEPS = []


class Step(NamedTuple):
    do: Callable  # takes the life, and may return a few words on what it did
    weight: float | Callable
    when: tuple[Callable, ...]
    harms: bool  # a life of plain use has none of these
    always: bool

    def weight_in(self, life):
        if not all(condition(life) for condition in self.when):
            return 0
        return self.weight(life) if callable(self.weight) else self.weight


def step(weight, *when, harms=False, always=False):
    """Add a step, which is drawn by its weight while each of `when` is true of the life.

    Each life leaves out a random part of the steps that are not `always` there. The rest then meet
    more often than they would in an even mix.
    """

    def add(function):
        STEPS.append(Step(function, weight, when, harms, always))
        return function

    return add


def plugged(life):
    return life.host.plugged


def whole(life):
    """All of the filesystem is there."""
    return plugged(life) and life.disk.size_bytes >= FILESYSTEM_BYTES


def unmounted(life):
    return not life.host.mounted


def serving(life):
    return life.host.service is not None


def not_serving(life):
    return not serving(life)


def has_parity(life):
    return life.host.parity.exists()


def has_findings(life):
    return any(one["status"] != "healed" for one in life.truth.listed["errors"])
