"""Runs policies over a fleet of disks, in batches of bounded size that all meet the same errors."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scrubd.core.errors import UsageError
from scrubd.models.fleet.measures import FleetTally, tally_errors
from scrubd.models.fleet.reacting import run_reacting
from scrubd.models.fleet.sector_errors import MONTH_H, ErrorModel, disk_keys
from scrubd.models.fleet.steady import run_steady
from scrubd.models.fleet.strategies import Rates, Rules, Strategy
from scrubd.models.fleet.workers import THIS_PROCESS, Workers

# Large enough to hide the cost of a NumPy call, and small enough for about 100 MiB.
BATCH_CLUSTERS = 12_000
BATCH_DISKS_MAX = 500_000
# The paper's worst case has 40. A run takes time with the square of this, and means ever less.
CLUSTERS_PER_DISK_MAX = 200
# A cluster's errors come in bursts, days apart, and each burst starts an acceleration.
_BURSTS_PER_CLUSTER = 2.5
_STEADY_SPEED_UP = 8


class BeyondModelError(UsageError):
    def __init__(self) -> None:
        super().__init__(
            f"a disk would wear into more than {CLUSTERS_PER_DISK_MAX} clusters of errors, "
            "which is beyond the model",
            "lower --error-rate, --workload, --size or --horizon, or the config's rates",
        )


@dataclass(frozen=True)
class DiskBatch:
    model: ErrorModel
    rules: Rules
    candidates: Sequence[Rates]
    seed: int
    disks: range


def quiet_bytes(model: ErrorModel, rates: Rates) -> float:
    """Return what is read of a disk that never has an error."""
    return rates.young * model.young_h + rates.normal * (model.horizon_h - model.young_h)


def clusters_per_disk(model: ErrorModel, rules: Rules, rates: Rates) -> float:
    """Estimate the mean number of clusters on a disk. It sizes samples and batches, no more."""

    def lives(scrubbed_bytes: float) -> float:
        return float(model.wear_bytes(model.horizon_h, scrubbed_bytes)) * model.errors_per_byte

    quiet_lives = lives(quiet_bytes(model, rates))
    worn = min(quiet_lives, 1)
    if not model.used:
        worn = math.erfc((1 - quiet_lives) / model.life_deviation / math.sqrt(2)) / 2
    aged = min(model.age_clusters_per_h * model.horizon_h, 1)
    first = aged + max(worn, quiet_lives - 0.5)
    if not rules.adapts:
        return first

    # Reading harder after an error wears the disk, which brings further errors.
    after_error = max(lives(rates.after_error * model.horizon_h) - quiet_lives, 0) / 2
    sweep_bytes = min(rates.accelerated * rates.accelerate_h, model.size_bytes)
    bred = min(lives(_BURSTS_PER_CLUSTER * sweep_bytes) - lives(0), 0.999)
    sweeping_bytes_per_h = rates.accelerated
    if rules.like_daemon:
        sweeping_bytes_per_h = min(rates.accelerated, model.size_bytes / MONTH_H)
    bred_max = lives(sweeping_bytes_per_h * model.horizon_h) - lives(0)
    return first + min(first, 1) * (after_error + min(max(first, 1) * bred / (1 - bred), bred_max))


def run_batch(batch: DiskBatch) -> list[FleetTally]:
    """Return a tally for each candidate. Only the disks that get an error are stepped through."""
    model, candidates = batch.model, batch.candidates
    keys = disk_keys(batch.seed, batch.disks)
    aged, life_bytes = model.age_trigger_h(keys) < model.horizon_h, model.life_bytes(keys, 1)
    quiet = np.array([quiet_bytes(model, rates) for rates in candidates])
    hit = [keys[aged | (life_bytes < wear)] for wear in model.wear_bytes(model.horizon_h, quiet)]
    candidate = np.repeat(np.arange(len(hit)), [len(disks) for disks in hit])
    rates = np.array(candidates, dtype=np.float64)[candidate]

    if batch.rules.adapts:
        history, read_bytes = run_reacting(model, batch.rules, np.concatenate(hit), rates)
    else:
        normal = rates[:, Rates._fields.index("normal")]
        history, read_bytes = run_steady(model, batch.rules, np.concatenate(hit), normal)

    extra_bytes = np.bincount(candidate, read_bytes - quiet[candidate], len(hit))
    sums = tally_errors(history, read_bytes, candidate, len(hit), model.horizon_h)
    return [
        FleetTally(len(keys), len(keys) * model.horizon_h, float(total_bytes), *row.tolist())
        for total_bytes, row in zip(quiet * len(keys) + extra_bytes, sums, strict=True)
    ]


def within_model(model: ErrorModel, rules: Rules, rates: Rates) -> bool:
    """Tell whether a disk wears slowly enough under this policy to be simulated."""
    return clusters_per_disk(model, rules, rates) <= CLUSTERS_PER_DISK_MAX


def run_fleet(
    model: ErrorModel,
    rules: Rules,
    candidates: Sequence[Rates],
    *,
    disks: int,
    seed: int,
    workers: Workers = THIS_PROCESS,
    advance: Callable[[float], None] = lambda share: None,
) -> list[FleetTally]:
    """Return each candidate's tally. `advance` is told each share of the work that gets done."""
    if not all(within_model(model, rules, rates) for rates in candidates):
        raise BeyondModelError
    clusters = disks * sum(clusters_per_disk(model, rules, rates) for rates in candidates)
    per_core = math.ceil(max(clusters / BATCH_CLUSTERS, disks / BATCH_DISKS_MAX) / workers.cores)
    count = min(per_core * workers.cores, disks)
    batches = [
        DiskBatch(
            model, rules, candidates, seed, range(disks * n // count, disks * (n + 1) // count)
        )
        for n in range(count)
    ]
    totals = [FleetTally()] * len(candidates)
    for tallies in workers.map(run_batch, batches):
        totals = [total + tally for total, tally in zip(totals, tallies, strict=True)]
        advance(1 / count)
    return totals


def sample_disks(model: ErrorModel, strategies: Iterable[Strategy], clusters: int) -> int:
    """Return a fleet in which these policies, all together, meet about that many clusters.

    The clusters of a policy that never reacts count for less, since they take less time.
    """
    per_disk = sum(
        clusters_per_disk(model, rules, rates) / (1 if rules.adapts else _STEADY_SPEED_UP)
        for rules, rates in strategies
    )
    return math.ceil(clusters / max(per_disk, clusters / (4 * BATCH_DISKS_MAX)))


def run_named(
    model: ErrorModel,
    strategies: Mapping[str, Strategy],
    *,
    disks: int,
    seed: int,
    workers: Workers = THIS_PROCESS,
    advance: Callable[[float], None] = lambda share: None,
) -> dict[str, FleetTally]:
    """Like `run_fleet`, for policies whose rules differ too."""
    if not all(within_model(model, *strategy) for strategy in strategies.values()):
        raise BeyondModelError  # before any time is spent on the others
    return {
        name: run_fleet(
            model,
            rules,
            [rates],
            disks=disks,
            seed=seed,
            workers=workers,
            advance=lambda share: advance(share / len(strategies)),
        )[0]
        for name, (rules, rates) in strategies.items()
    }
