"""What `scrubd simulate` works out: four policies on one fleet, and how wear changes that."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from scrubd.config.settings import Policy
from scrubd.models.fleet.measures import FleetTally
from scrubd.models.fleet.runner import BeyondModelError, run_named, sample_disks, within_model
from scrubd.models.fleet.sector_errors import ErrorModel
from scrubd.models.fleet.strategies import contenders
from scrubd.models.fleet.wear import WEAR_LEVELS

_SIDE_CLUSTERS = 12_000  # in each run under another level of wear
_MAIN_SHARE = 0.7  # of the progress bar


@dataclass(frozen=True)
class StrategyComparison:
    model: ErrorModel
    base_bytes_per_h: float
    policies: dict[str, FleetTally]  # without adaptive, where its uncapped sweeps wear a disk out
    by_wear: dict[
        str, dict[str, FleetTally]
    ]  # sequential and scrubd, for the levels within the model


def compare(
    model: ErrorModel,
    policy: Policy,
    *,
    disks: int,
    seed: int,
    advance: Callable[[float], None] = lambda share: None,
) -> StrategyComparison:
    """Simulate the four policies. `advance` is told each share of the work that gets done."""
    strategies = contenders(policy, model.size_bytes)
    if not within_model(model, *strategies["adaptive"]):
        del strategies["adaptive"]
    policies = run_named(
        model, strategies, disks=disks, seed=seed, advance=lambda s: advance(s * _MAIN_SHARE)
    )
    pair = {name: strategies[name] for name in ("sequential", "scrubd")}
    by_wear = {}
    for name, wear in WEAR_LEVELS.items():
        worn = model.with_wear(wear)
        sample = min(disks, sample_disks(worn, pair.values(), _SIDE_CLUSTERS))
        with suppress(BeyondModelError):
            by_wear[name] = run_named(worn, pair, disks=sample, seed=seed)
        advance((1 - _MAIN_SHARE) / len(WEAR_LEVELS))
    return StrategyComparison(model, strategies["sequential"].rates.normal, policies, by_wear)
