"""Data loss in Schwarz et al.'s mostly-off archive (section 7), under each way to scrub it.

Losses are too rare to count: about one in a million disk-years. So the simulation gives only
what a scheme does to a disk, its wear and how long its data lies unread, and the expected losses
follow from those.
"""

import math
from dataclasses import dataclass, replace

from scrubd.config.settings import Policy
from scrubd.core.errors import UsageError
from scrubd.core.units import HOUR_S, YEAR_S, format_duration
from scrubd.models.archive import formulas
from scrubd.models.archive.schedule import Schedule, Scheme, simulate
from scrubd.models.weibull import YEAR_H

DISK_BYTES = 100 * 10**9
SCRUB_H = 4.0  # to read a whole disk, and so to rebuild one
ACCESS_H = 4.0  # that an access keeps a disk powered
BLOCK_FAILURES_PER_DISK_FAILURE = 5
RAID5_DISKS = 4
CENTURY = 100
# Hughes and Murray put the failures of unpowered drives at a tenth to a half of the running rate.
OFF_WEAR = 0.1
# The paper describes its hybrid without a rule. This one wakes at 1.5 times the interval.
HYBRID_DEADLINE = 1.5
INTERVALS_H = tuple(24.0 * days for days in (14, 30, 60, 120, 240, 365, 730))
_USUAL_INTERVAL_H = 24.0 * 120
_GAP_H_MIN = 24.0
_CYCLE_H_MAX = 24.0 * 7


@dataclass(frozen=True)
class Archive:
    """The defaults are the paper's set-up."""

    disks: int = 10_000
    access_gap_h: float = 2400.0
    mttf_h: float = 100_000.0
    cycle_h: float = 8.0  # of running that wear a disk as much as one power cycle

    def __post_init__(self) -> None:
        if self.disks < 2:
            raise UsageError("an archive needs a mirror for each disk", "give --disks 2 or more")
        if self.access_gap_h < _GAP_H_MIN:
            raise UsageError(
                "a disk that is used more than daily is not mostly off",
                "give --access-every 1d or more, or simulate without --archive",
            )
        if self.mttf_h < YEAR_H:
            raise UsageError("the MTTF is under a year", "give one like --mttf 100000h")
        if self.cycle_h > _CYCLE_H_MAX:
            raise UsageError(
                "a power cycle that wears more than a week of running is beyond the model",
                "give one like --cycle-wear 8h",
            )

    @property
    def accesses_per_year(self) -> float:
        return YEAR_H / self.access_gap_h

    def failures_per_year(self, wakes: float, passes: float, off_wear: float = 0.0) -> float:
        """Return one disk's failure rate, given its yearly wakes and passes."""
        powered_h = self.accesses_per_year * ACCESS_H + passes * SCRUB_H
        cycles_h = (self.accesses_per_year + wakes) * self.cycle_h
        return (powered_h + cycles_h + off_wear * (YEAR_H - powered_h)) / self.mttf_h

    def losses(self, failures_per_year: float, latent: float, group: int = 2) -> float:
        """Return the losses in a century."""
        rebuild = SCRUB_H / YEAR_H
        return CENTURY * formulas.group_losses(
            self.disks, failures_per_year, latent, rebuild, group
        )


@dataclass(frozen=True)
class SchemeResult:
    """Rates are per disk and year. Losses are per century, of mirrored pairs unless named."""

    name: str
    interval_hours: float | None
    passes_per_year: float
    wakes_per_year: float
    power_cycles_per_year: float
    mean_unread_hours: float
    losses: float
    losses_by_formula: float | None
    losses_if_ageing_while_off: float
    losses_raid5: float
    losses_declustered: float


@dataclass(frozen=True)
class Study:
    archive: Archive
    interval_h: float
    present: list[
        SchemeResult
    ]  # no scrubbing, then each scheme at `interval_h`; scrubd as configured
    sweep: list[SchemeResult]  # each scheme at each of INTERVALS_H


def study(archive: Archive, policy: Policy, seed: int) -> Study:
    """Compare the schemes. For scrubd the interval is `wake_after`."""
    wake_after_h = math.inf if policy.wake_after_s is None else policy.wake_after_s / HOUR_S
    if wake_after_h < _GAP_H_MIN:
        raise UsageError(
            f"with wake_after at {format_duration(wake_after_h * HOUR_S)} the disks are not "
            "mostly off",
            "set it to 1d or more, or simulate without --archive",
        )
    interval_h = wake_after_h if math.isfinite(wake_after_h) else _USUAL_INTERVAL_H
    known: dict[Scheme, SchemeResult] = {}

    def of(scheme: Scheme, at_h: float) -> SchemeResult:
        if scheme not in known:
            known[scheme] = outcome(archive, scheme, seed)
        return replace(known[scheme], interval_hours=at_h if math.isfinite(at_h) else None)

    present = [
        of(Scheme("none"), math.inf),
        *(of(scheme, interval_h) for scheme in paper_schemes(archive, interval_h)),
        of(scrubd_scheme(policy, wake_after_h), wake_after_h),
    ]
    sweep = [
        of(scheme, at_h)
        for at_h in INTERVALS_H
        for scheme in (*paper_schemes(archive, at_h), scrubd_scheme(policy, at_h))
    ]
    return Study(archive, interval_h, present, sweep)


def paper_schemes(archive: Archive, interval_h: float) -> list[Scheme]:
    earliest_h = formulas.earliest_ride(interval_h, archive.access_gap_h)
    return [
        Scheme("random", wake_after_h=interval_h, wakes_at_random=True),
        Scheme("deterministic", wake_after_h=interval_h),
        Scheme("opportunistic", ride_after_h=earliest_h),
        Scheme("hybrid", ride_after_h=earliest_h, wake_after_h=HYBRID_DEADLINE * interval_h),
    ]


def scrubd_scheme(policy: Policy, wake_after_h: float) -> Scheme:
    """scrubd yields to the access itself, so a ride is taken to read only during `linger`."""
    bytes_per_s = policy.rate_normal.speed_for(DISK_BYTES)
    if policy.yearly_budget_bytes is not None:
        bytes_per_s = min(bytes_per_s, policy.yearly_budget_bytes / YEAR_S)
    return Scheme(
        "scrubd",
        ride_after_h=0.0,
        wake_after_h=wake_after_h,
        ride_share=min(1.0, policy.linger_s / HOUR_S / SCRUB_H),
        pass_h=DISK_BYTES / bytes_per_s / HOUR_S,
    )


def outcome(archive: Archive, scheme: Scheme, seed: int) -> SchemeResult:
    schedule = simulate(scheme, archive.access_gap_h, seed)
    failures, latent = failures_and_latent(archive, schedule)
    declustered = formulas.declustered_losses(archive.disks, failures, latent, SCRUB_H / YEAR_H)
    return SchemeResult(
        name=scheme.name,
        interval_hours=None,
        passes_per_year=schedule.passes_per_year,
        wakes_per_year=schedule.wakes_per_year,
        power_cycles_per_year=archive.accesses_per_year + schedule.wakes_per_year,
        mean_unread_hours=schedule.mean_unread_h,
        losses=archive.losses(failures, latent),
        losses_by_formula=losses_by_formula(archive, scheme),
        losses_if_ageing_while_off=archive.losses(
            *failures_and_latent(archive, schedule, OFF_WEAR)
        ),
        losses_raid5=archive.losses(failures, latent, RAID5_DISKS),
        losses_declustered=CENTURY * declustered,
    )


def failures_and_latent(
    archive: Archive, schedule: Schedule, off_wear: float = 0.0
) -> tuple[float, float]:
    """Return a disk's failures a year, and the chance that it holds a bad block."""
    failures = archive.failures_per_year(
        schedule.wakes_per_year, schedule.passes_per_year, off_wear
    )
    rate = _bad_blocks_per_h(failures)
    return failures, formulas.latent_observed(rate, schedule.unread_h, schedule.shares)


def losses_by_formula(archive: Archive, scheme: Scheme) -> float | None:
    """Return the closed form, where there is one. It knows nothing of retirement."""
    rides = math.isfinite(scheme.ride_after_h)
    if scheme.pass_h is not None or not (rides or math.isfinite(scheme.wake_after_h)):
        return None
    waits = (scheme.ride_after_h, scheme.wake_after_h, archive.access_gap_h)
    passes = YEAR_H / (formulas.mean_interval(*waits) if rides else scheme.wake_after_h)
    wakes = passes * formulas.forced_share(*waits) if rides else passes
    failures = archive.failures_per_year(wakes, passes)
    rate = _bad_blocks_per_h(failures)
    if rides:
        latent = formulas.latent_riding(rate, *waits)
    elif scheme.wakes_at_random:
        latent = formulas.latent_random(rate, scheme.wake_after_h)
    else:
        latent = formulas.latent_deterministic(rate, scheme.wake_after_h)
    return archive.losses(failures, latent)


def _bad_blocks_per_h(failures_per_year: float) -> float:
    """A disk's wear is taken as spread evenly over the year."""
    return BLOCK_FAILURES_PER_DISK_FAILURE * failures_per_year / YEAR_H
