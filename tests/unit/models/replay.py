"""Runs the daemon's real policy, read by read, on the errors that the fast simulator met."""

import bisect
import itertools

import numpy as np

from scrubd.core.findings import Findings
from scrubd.core.reads import Geometry, Outcome, ReadResult
from scrubd.core.units import HOUR_S, WEEK_S
from scrubd.models.fleet.reacting import run_reacting
from scrubd.models.fleet.sector_errors import disk_keys
from scrubd.models.fleet.strategies import configured
from scrubd.policy.decisions import Drive, Facts, Read, Wait
from scrubd.policy.host import Host
from scrubd.policy.memory import Memory
from scrubd.policy.scrubber import Scrubber

SECTOR_BYTES = 4096
BYTES_PER_S = 200e6


def replay(policy, size_bytes, horizon_h, errors):
    """Return when each (offset, birth) is found, or else the horizon; and the bytes read."""
    memory = Memory.new(Geometry(size_bytes, SECTOR_BYTES, SECTOR_BYTES), policy, 0)
    scrubber = Scrubber(Drive("disk"), policy, memory, Findings(), Host())
    sectors = [int(offset) // SECTOR_BYTES * SECTOR_BYTES for offset, _ in errors]
    unborn = sorted(zip((born_h for _, born_h in errors), sectors, strict=True), reverse=True)
    bad, found_h, now_s, read_bytes = [], {}, 0.0, 0
    while (now_h := now_s / HOUR_S) < horizon_h:
        while unborn and unborn[-1][0] <= now_h:
            bisect.insort(bad, unborn.pop()[1])
        memory.agenda.power_on_hours = int(now_h)
        decision = scrubber.next(Facts(now_s, now_s % WEEK_S))
        if isinstance(decision, Wait):
            now_s += max(decision.wait_s, 1e-3)
        elif isinstance(decision, Read):
            start, end = decision.extent
            fails = bisect.bisect_left(bad, start) < bisect.bisect_left(bad, end)
            duration_s = (end - start) / BYTES_PER_S
            now_s += duration_s
            read_bytes += 0 if fails else end - start
            result = ReadResult(decision.extent, Outcome.BAD if fails else Outcome.OK, duration_s)
            news = scrubber.record(result, now_s, now_s)
            for finding in news.found if news else ():
                for sector in range(*finding.extent, SECTOR_BYTES):
                    found_h.setdefault(sector, now_h)
    # A sector that goes bad twice may be known already the second time.
    return [
        max(found_h.get(sector, horizon_h), born_h)
        for sector, (_, born_h) in zip(sectors, errors, strict=True)
    ], read_bytes


def measures(disks, horizon_h):
    """Work the figures out the plain way, from each disk's (cluster, birth, found) and bytes."""
    exposed_h, latent_h, first_h = 0, [], []
    for errors, _ in disks:
        known_until_h = 0
        for _, born_h, found_h in sorted(errors, key=lambda error: error[1]):
            exposed_h += max(found_h - max(born_h, known_until_h), 0)
            known_until_h = max(known_until_h, found_h)
            latent_h.append(found_h - born_h)
        for _, group in itertools.groupby(sorted(errors), key=lambda error: error[0]):
            _, births_h, finds_h = zip(*group, strict=True)
            first_h.append(min(finds_h) - min(births_h))
    return {
        "mlet": exposed_h / horizon_h / len(disks),
        "error_latent_h": np.mean(latent_h),
        "first_detection_h": np.mean(first_h),
        "read_tb_per_year": np.mean([read for _, read in disks]) / 1e12 / horizon_h * 8760,
    }


def cross_check(model, policy, disks, seed):
    """Return the measures of the simulator and of the real policy, on disks that get errors."""
    keys = disk_keys(seed, range(1_000_000))
    keys = keys[model.age_trigger_h(keys) < model.horizon_h][:disks]
    rules, rates = configured(policy, model.size_bytes)
    history, read_bytes = run_reacting(model, rules, keys, np.tile(rates, (disks, 1)))
    fast, real = [], []
    for disk in range(disks):
        own = history.rows(history.disk == disk)
        errors = list(zip(own.offset_bytes.tolist(), own.born_h.tolist(), strict=True))
        found_h, real_bytes = replay(policy, model.size_bytes, model.horizon_h, errors)
        fast.append(
            (list(zip(own.cluster, own.born_h, own.found_h, strict=True)), read_bytes[disk])
        )
        real.append((list(zip(own.cluster, own.born_h, found_h, strict=True)), real_bytes))
    return measures(fast, model.horizon_h), measures(real, model.horizon_h)
