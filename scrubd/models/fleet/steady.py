"""Scrubbing at one fixed rate. Nothing reacts, so all errors are worked out in one go."""

import numpy as np

from scrubd.models.fleet.columns import spread
from scrubd.models.fleet.measures import ErrorHistory
from scrubd.models.fleet.sector_errors import AGE_CLUSTER, ErrorModel, Floats, Ints, Keys, subkeys
from scrubd.models.fleet.strategies import Rules


def run_steady(
    model: ErrorModel, rules: Rules, disks: Keys, bytes_per_h: Floats
) -> tuple[ErrorHistory, Floats]:
    """Return the errors of these disks, and the bytes that scrubbing read of each."""
    disk, number, trigger_h = _triggers(model, disks, bytes_per_h)
    keys = subkeys(disks[disk], number)
    cluster, index = spread(model.further_errors(keys) + 1)

    elapsed_h = np.cumsum(model.gap_h(keys[cluster], index))
    born_h = trigger_h[cluster] + elapsed_h - elapsed_h[np.arange(len(index)) - index]
    in_time = born_h < model.horizon_h
    cluster, index, born_h = cluster[in_time], index[in_time], born_h[in_time]

    offset_bytes = model.offset_bytes(keys[cluster], index)
    speed = bytes_per_h[disk[cluster]]
    ahead_bytes = rules.pass_position_bytes(offset_bytes, model.size_bytes) - speed * born_h
    found_h = np.minimum(born_h + ahead_bytes % model.size_bytes / speed, model.horizon_h)
    history = ErrorHistory(disk[cluster], number[cluster], offset_bytes, born_h, found_h)
    return history, bytes_per_h * model.horizon_h


def _triggers(model: ErrorModel, disks: Keys, bytes_per_h: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the disk, the number and the start of each cluster within the horizon."""
    age_h = model.age_trigger_h(disks)
    aged = np.flatnonzero(age_h < model.horizon_h)
    found = [(aged, np.full(len(aged), AGE_CLUSTER), age_h[aged])]

    wear_per_h = model.wear_bytes(1, bytes_per_h)
    disk, usage_h = np.arange(len(disks)), np.zeros(len(disks))
    while len(disk):  # ends, since a life has a least length
        number = len(found)
        usage_h = usage_h + model.life_bytes(disks[disk], number) / wear_per_h[disk]
        in_time = usage_h < model.horizon_h
        disk, usage_h = disk[in_time], usage_h[in_time]
        found.append((disk, np.full(len(disk), number), usage_h))
    disk, numbers, trigger_h = map(np.concatenate, zip(*found, strict=True))
    return disk, numbers, trigger_h
