"""What `scrubd tune` works out: the best rates as config text, their gain, and how sure it is."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from scrubd.config.load import parse_config
from scrubd.config.settings import Policy
from scrubd.core.errors import UsageError
from scrubd.models.fleet.measures import FleetTally, ratio
from scrubd.models.fleet.runner import (
    BeyondModelError,
    run_fleet,
    run_named,
    sample_disks,
    within_model,
)
from scrubd.models.fleet.sector_errors import ErrorModel
from scrubd.models.fleet.strategies import Rates, Strategy, budget_bytes_per_h, configured
from scrubd.models.fleet.tuner import HEAT_CLUSTERS, RACES, Search
from scrubd.models.fleet.wear import WEAR_LEVELS
from scrubd.models.fleet.workers import THIS_PROCESS, Workers
from scrubd.models.weibull import YEAR_H

_PASS_YEARS_MAX = 100


@dataclass(frozen=True)
class Tuning:
    """How the present and the advised settings fare under one set of assumptions."""

    model: ErrorModel
    best_fixed_bytes_per_h: float
    present: FleetTally
    advised: FleetTally
    mlet_by_rate: dict[float, float]  # of scrubbing that never reacts

    @property
    def best_fixed_pass_h(self) -> float:
        return self.model.size_bytes / self.best_fixed_bytes_per_h

    @property
    def at_limit(self) -> bool:
        """Whether the best fixed rate is the slowest or the fastest that was tried."""
        return not min(self.mlet_by_rate) < self.best_fixed_bytes_per_h < max(self.mlet_by_rate)

    @property
    def gain(self) -> float | None:
        """The share of the present MLET that the advice saves."""
        return ratio(self.present.mlet - self.advised.mlet, self.present.mlet)

    @property
    def clear(self) -> bool:
        """Whether the two differ by more than chance could explain."""
        lows, highs = zip(self.present.mlet_ci95, self.advised.mlet_ci95, strict=True)
        return max(lows) > min(highs)

    @property
    def worse(self) -> bool:
        return self.clear and self.advised.mlet > self.present.mlet

    @property
    def hides_longer(self) -> bool:
        """Less reading causes fewer errors, so MLET can fall while each lies unseen longer."""
        return (self.advised.error_latent_h or 0) > (self.present.error_latent_h or math.inf)


@dataclass(frozen=True)
class Recommendation:
    block: str  # a config file of its own
    present: Rates
    advised: Rates  # as the block has them, rounded
    assumed: Tuning
    otherwise: dict[str, Tuning]

    @property
    def outcomes(self) -> dict[str, Tuning]:
        return {"as assumed": self.assumed, **self.otherwise}


def policy_block(rates: Rates, model: ErrorModel) -> str:
    """Write rates as times per pass, rounded up so that they stay within the budget."""

    def pass_time(bytes_per_h: float) -> str:
        hours = round(model.size_bytes / bytes_per_h, 6)
        if hours < 100:
            return f"{math.ceil(hours)}h"
        return f"{math.ceil(hours / 2.4) / 10:g}d" if hours < 720 else f"{math.ceil(hours / 24)}d"

    # A disk that is past its youth says nothing about the rate for a young one.
    phases = ["young"] * bool(model.young_h) + ["normal", "accelerated", "after_error"]
    lines = [f"    {phase}: {pass_time(getattr(rates, phase))}" for phase in phases]
    return "\n".join(["policy:", "  rate:", *lines, f"  accelerate_for: {rates.accelerate_h:g}h"])


def _with_block(policy: Policy, block: str, model: ErrorModel) -> Policy:
    written = parse_config(block.encode(), "the advice").policy
    return replace(
        policy,
        rate_young=written.rate_young if model.young_h else policy.rate_young,
        rate_normal=written.rate_normal,
        rate_accelerated=written.rate_accelerated,
        rate_after_error=written.rate_after_error,
        accelerate_for_s=written.accelerate_for_s,
    )


def _other_assumptions(model: ErrorModel) -> dict[str, ErrorModel]:
    return {
        **{f"wear {name}": model.with_wear(wear) for name, wear in WEAR_LEVELS.items()},
        "twice the horizon": replace(model, horizon_h=2 * model.horizon_h),
        "new disks" if model.used else "used disks": replace(model, used=not model.used),
    }


def _outcome(search: Search, pair: dict[str, Strategy], clusters: int) -> Tuning:
    """Judge on other random numbers than the search saw, which would flatter their winner."""
    model, seed, workers = search.model, search.seed + 1, search.workers
    disks = sample_disks(model, pair.values(), clusters)
    tallies = run_named(model, pair, disks=disks, seed=seed, workers=workers)

    rules = replace(search.rules, adapts=False)
    steady = [Rates.fixed(rate) for rate in search.ordinary]
    steady = [rates for rates in steady if within_model(model, rules, rates)]
    disks = sample_disks(model, [Strategy(rules, rates) for rates in steady], clusters)
    curve = run_fleet(model, rules, steady, disks=disks, seed=seed, workers=workers)
    mlet_by_rate = {rates.normal: tally.mlet for rates, tally in zip(steady, curve, strict=True)}
    return Tuning(model, search.best_fixed(), tallies["present"], tallies["advised"], mlet_by_rate)


def advise(
    model: ErrorModel,
    policy: Policy,
    *,
    seed: int,
    heat_clusters: int = HEAT_CLUSTERS,
    workers: Workers = THIS_PROCESS,
    advance: Callable[[float], None] = lambda share: None,
) -> Recommendation:
    """Tune the daemon's own policy. `advance` is told each share of the work that gets done."""
    if model.size_bytes / budget_bytes_per_h(policy) > _PASS_YEARS_MAX * YEAR_H:
        raise UsageError(
            f"within the yearly budget a pass would take over {_PASS_YEARS_MAX} years",
            "raise yearly_budget in the config, or lower --size",
        )
    present = configured(policy, model.size_bytes)
    if not within_model(model, *present):
        raise BeyondModelError
    others = _other_assumptions(model)
    # Judging one set of assumptions takes about a quarter as long as a race.
    race_share = 1 / (RACES + (1 + len(others)) / 4)

    quiet = Search(model, present.rules, seed, budget_bytes_per_h(policy), heat_clusters, workers)
    search = replace(quiet, advance=lambda races: advance(races * race_share))
    block = policy_block(search.best_adaptive(search.best_fixed()), model)
    advised = configured(_with_block(policy, block, model), model.size_bytes)

    pair = {"present": present, "advised": advised}
    assumed = _outcome(quiet, pair, heat_clusters)
    advance(race_share / 4)
    otherwise = {}
    for name, other in others.items():
        with suppress(BeyondModelError):
            if other != model:
                otherwise[name] = _outcome(replace(quiet, model=other), pair, heat_clusters // 4)
        advance(race_share / 4)
    return Recommendation(block, present.rates, advised.rates, assumed, otherwise)
