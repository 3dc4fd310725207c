"""Scrubbing that reacts to errors. Each disk jumps from one event to its next, all disks at once.

Between two events a disk is read at one speed in one order, so the moment at which each latent
error would be found is a formula. The earliest of those moments, or a new error, or a change of
phase, is the disk's next event. Bursts are smoothed into a steady speed, and reads take no time.
"""

from dataclasses import dataclass

import numpy as np

from scrubd.core.units import HOUR_S
from scrubd.models.fleet.columns import NO_FLOATS, NO_INTS, ArrayTable, OfDisks
from scrubd.models.fleet.measures import ErrorHistory
from scrubd.models.fleet.revisits import Watches
from scrubd.models.fleet.sector_errors import (
    AGE_CLUSTER,
    ErrorModel,
    Floats,
    Ints,
    Keys,
    Mask,
    subkeys,
)
from scrubd.models.fleet.strategies import SLACK_BYTES, Rules
from scrubd.models.fleet.sweeps import Sweeps
from scrubd.policy.schedule.agenda import AFTER_ERROR_S

_DROP_BELOW_SHARE = 0.8  # dropping finished disks takes time, so it waits until enough are


@dataclass
class _Disks(ArrayTable):
    number: Ints
    key: Keys
    age_trigger_h: Floats
    life_bytes: Floats  # the wear that is left until the next usage cluster
    usage_clusters: Ints
    # The fields of Rates.
    young: Floats
    normal: Floats
    accelerated: Floats
    after_error: Floats
    accelerate_h: Floats
    # These start at zero.
    now_h: Floats
    after_error_until_h: Floats
    cursor_bytes: Floats
    read_bytes: Floats


@dataclass
class _Clusters(OfDisks):
    """Those with errors yet to come."""

    number: Ints
    key: Keys
    next_h: Floats
    next_index: Ints
    last_index: Ints


@dataclass
class _Latent(OfDisks):
    cluster: Ints
    offset_bytes: Floats
    born_h: Floats
    pass_position_bytes: Floats


def run_reacting(
    model: ErrorModel, rules: Rules, disks: Keys, rates: Floats
) -> tuple[ErrorHistory, Floats]:
    """Return the errors of these disks and the bytes read of each. `rates` has a row per disk."""
    run = _ReactingRun(model, rules, disks, rates)
    while len(run.disks):  # every step moves each disk's clock or uses up one of its events
        run.step()
    return ErrorHistory.joined(run.history), run.read_bytes


class _ReactingRun:
    def __init__(self, model: ErrorModel, rules: Rules, keys: Keys, rates: Floats) -> None:
        count = len(keys)
        self.model, self.rules = model, rules
        self.disks = _Disks(
            np.arange(count),
            keys,
            model.age_trigger_h(keys),
            model.life_bytes(keys, 1),
            np.zeros(count, dtype=np.int64),
            *np.vstack([rates.T, np.zeros((4, count))]).copy(),
        )
        self.clusters = _Clusters(NO_INTS, NO_INTS, keys[:0], NO_FLOATS, NO_INTS, NO_INTS)
        self.latent = _Latent(NO_INTS, NO_INTS, NO_FLOATS, NO_FLOATS, NO_FLOATS)
        self.sweeps = Sweeps(rules, model.size_bytes, count)
        self.watches = Watches(rules, model.size_bytes, count)
        self.history = [ErrorHistory(NO_INTS, NO_INTS, NO_FLOATS, NO_FLOATS, NO_FLOATS)]
        self.read_bytes = np.zeros(count)

    def step(self) -> None:
        disks = self.disks
        self.sweeps.plan(disks.now_h)
        bytes_per_h, next_h = self._pace()
        wear_per_h = self.model.wear_bytes(1, bytes_per_h)
        worn_h = disks.now_h + np.maximum(disks.life_bytes, 0) / wear_per_h
        found_h = self._found_h(bytes_per_h)
        next_h = np.minimum(next_h, np.minimum(worn_h, disks.age_trigger_h))
        np.minimum.at(next_h, self.clusters.disk, self.clusters.next_h)
        np.minimum.at(next_h, self.latent.disk, found_h)

        self._advance(next_h, bytes_per_h)
        running = next_h < self.model.horizon_h
        self._find((found_h <= next_h[self.latent.disk]) | ~running[self.latent.disk])
        self._trigger(running & (disks.age_trigger_h <= next_h), running & (worn_h <= next_h))
        self._bear_errors(running)
        if running.mean() < _DROP_BELOW_SHARE:
            self._keep(running)

    def _pace(self) -> tuple[Floats, Floats]:
        """Return each disk's speed, and until when it holds."""
        disks, model = self.disks, self.model
        young, after_error = disks.now_h < model.young_h, disks.now_h < disks.after_error_until_h
        bytes_per_h = np.where(young, disks.young, disks.normal)
        bytes_per_h = np.where(after_error, disks.after_error, bytes_per_h)
        bytes_per_h = np.where(self.sweeps.active, disks.accelerated, bytes_per_h)
        until_h = np.where(young, model.young_h, model.horizon_h)
        until_h = np.minimum(until_h, np.where(after_error, disks.after_error_until_h, np.inf))
        return bytes_per_h, np.minimum(until_h, self.sweeps.ends_h(disks.now_h, bytes_per_h))

    def _found_h(self, bytes_per_h: Floats) -> Floats:
        """Return when each latent error is found, if nothing else happens before."""
        latent, disk = self.latent, self.latent.disk
        # What lies right at the cursor has just been read.
        ahead = latent.pass_position_bytes - self.disks.cursor_bytes[disk] - SLACK_BYTES
        ahead = ahead % self.model.size_bytes + SLACK_BYTES
        swept = np.flatnonzero(self.sweeps.active[disk])
        ahead[swept] = self.sweeps.ahead_bytes(disk[swept], latent.offset_bytes[swept])
        found_h = self.disks.now_h[disk] + ahead / bytes_per_h[disk]
        if self.rules.revisit:
            return np.minimum(found_h, self.watches.next_visit_h(disk, latent.offset_bytes))
        return found_h

    def _advance(self, next_h: Floats, bytes_per_h: Floats) -> None:
        disks = self.disks
        duration_h = next_h - disks.now_h
        read_bytes = duration_h * bytes_per_h
        disks.cursor_bytes += read_bytes * ~self.sweeps.active
        self.sweeps.advance(read_bytes, next_h)
        if self.rules.revisit:
            read_bytes += self.watches.advance(next_h)
        disks.read_bytes += read_bytes
        disks.life_bytes -= self.model.wear_bytes(duration_h, read_bytes)
        disks.now_h = next_h

    def _find(self, which: Mask) -> None:
        """Move these errors to the history, and react to them."""
        disks, found, self.latent = self.disks, self.latent.rows(which), self.latent.rows(~which)
        disk, now_h = found.disk, disks.now_h[found.disk]
        self.history.append(
            ErrorHistory(disks.number[disk], found.cluster, found.offset_bytes, found.born_h, now_h)
        )
        after_error_h = AFTER_ERROR_S / HOUR_S if self.rules.like_daemon else np.inf
        disks.after_error_until_h[disk] = now_h + after_error_h
        if self.rules.revisit:
            self.watches.add(disk, found.offset_bytes, disks.now_h)
        # Errors that are found together lie together, so one of them stands for all.
        disk, first = np.unique(disk, return_index=True)
        self.sweeps.start(disk, found.offset_bytes[first], now_h[first] + disks.accelerate_h[disk])

    def _trigger(self, by_age: Mask, by_usage: Mask) -> None:
        disks, aged, worn = self.disks, np.flatnonzero(by_age), np.flatnonzero(by_usage)
        if not len(aged) + len(worn):
            return
        disks.age_trigger_h[aged] = np.inf
        disks.usage_clusters[worn] += 1
        numbers = disks.usage_clusters[worn]
        disks.life_bytes[worn] = self.model.life_bytes(disks.key[worn], numbers + 1)
        disk = np.concatenate([aged, worn])
        number = np.concatenate([np.full(len(aged), AGE_CLUSTER), numbers])
        key = subkeys(disks.key[disk], number)
        last_index = self.model.further_errors(key)
        new = _Clusters(disk, number, key, disks.now_h[disk], np.zeros_like(disk), last_index)
        self.clusters = _Clusters.joined([self.clusters, new])

    def _bear_errors(self, running: Mask) -> None:
        clusters, model = self.clusters, self.model
        due = running[clusters.disk] & (clusters.next_h <= self.disks.now_h[clusters.disk])
        born = clusters.rows(due)
        offset_bytes = model.offset_bytes(born.key, born.next_index)
        position_bytes = self.rules.pass_position_bytes(offset_bytes, model.size_bytes)
        new = _Latent(born.disk, born.number, offset_bytes, born.next_h, position_bytes)
        self.latent = _Latent.joined([self.latent, new])
        clusters.next_index += due
        clusters.next_h[due] += model.gap_h(born.key, born.next_index + 1)
        self.clusters = clusters.rows(clusters.next_index <= clusters.last_index)

    def _keep(self, kept: Mask) -> None:
        self.read_bytes[self.disks.number] = self.disks.read_bytes
        self.disks = self.disks.rows(kept)
        self.clusters, self.latent = self.clusters.of_disks(kept), self.latent.of_disks(kept)
        self.sweeps.keep(kept)
        self.watches.keep(kept)
