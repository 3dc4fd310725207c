"""Lives a life from its seed."""

import random
import traceback
from dataclasses import dataclass

from tests.life import advice, in_use, owner, protection, world  # noqa: F401
from tests.life.host import Host
from tests.life.life import BrokenRuleError, Life
from tests.life.steps import STEPS
from tests.rigs.needs import MissingError

_SHARE_OF_STEPS = 0.6
_OUTPUT_SHOWN = 6000


@dataclass(frozen=True)
class Plan:
    seed: int
    filesystem: str
    plain: bool
    steps: int

    @property
    def replay(self):
        options = f"--filesystem {self.filesystem} --steps {self.steps}{' --plain' * self.plain}"
        return f".venv/bin/python -m tests.life {options} {self.seed}"


def live(plan, *, keep_going=False, echo=False):
    """Return the rules that were broken, and a report."""
    chance = random.Random(plan.seed)
    traits = {"signatures": chance.random() < 0.8, "smart": chance.random() < 0.2}
    traits["in_use"] = chance.random() < 0.5
    traits["lazytime"] = chance.random() < 0.2 and plan.filesystem != "ntfs"
    traits["parity"] = chance.random() < 0.75 and traits["signatures"]
    with Host() as host:
        host.set_up(plan.filesystem, **traits)
        life = Life(host, keep_going=keep_going, echo=echo)
        life.note(f"seed {plan.seed} on {plan.filesystem}, with {traits}")
        try:
            _take_steps(life, plan)
        except BrokenRuleError:
            pass
        except MissingError:
            raise
        except Exception:
            life.broken["the_test_can_go_on"] = life.last
            life.note(f"BROKEN the_test_can_go_on: {traceback.format_exc()}")
        return list(life.broken), _report(life)


def _take_steps(life, plan):
    steps = [step for step in STEPS if _is_in(step, plan)]
    life.random = random.Random(f"{plan.seed} begins")
    owner.move_in(life)
    for number in range(1, plan.steps + 1):
        life.random = random.Random(f"{plan.seed} {number}")
        weights = [step.weight_in(life) for step in steps]
        # By a race, so that a new step changes only those lives in which it wins one.
        draws = [
            (random.Random(f"{plan.seed} {number} {step.do.__name__}").expovariate(weight), step)
            for step, weight in zip(steps, weights, strict=True)
            if weight
        ]
        _take(life, number, min(draws, key=lambda draw: draw[0])[1])
    life.note("end: the world calms down, and the owner follows the advice")
    world.calm_down(life)
    advice.come_back_to_green(life)


def _is_in(step, plan):
    if step.harms and plan.plain:
        return False
    return (
        step.always or random.Random(f"{plan.seed} {step.do.__name__}").random() < _SHARE_OF_STEPS
    )


def _take(life, number, step):
    truth, host, last = life.truth, life.host, life.last
    life.note(f"{number:3}. {step.do.__name__}")
    truth.harmed |= step.harms
    life.unverified_steps += 1
    if told := step.do(life):
        life.note(f"      {told}")
    truth.look()
    truth.may_be_missed |= bool(host.service and not host.plugged)
    has_run = life.last is not last and life.last.command != "errors"
    if has_run or host.service:
        life.list_findings()


def _report(life):
    parts = list(life.story)
    for rule, said in life.broken.items():
        output = f"{said.out[:_OUTPUT_SHOWN]}{said.err[-_OUTPUT_SHOWN:]}" if said else ""
        parts.append(f"The last command before {rule} broke said:\n{output}")
    if log := life.host.read("log")[-_OUTPUT_SHOWN:]:
        parts.append(f"The service's log:\n{log}")
    return "\n".join(parts)
