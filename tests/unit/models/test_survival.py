"""Li, Miller and Long's worked examples, and replacements against a count of every outcome."""

import itertools
import math
from dataclasses import replace

import pytest

from scrubd.models.risk.stripe import more_fail_than
from scrubd.models.risk.survival import (
    LayoutDisk,
    ProductionBatch,
    Site,
    StorageLayout,
    System,
    replacements,
)
from scrubd.models.weibull import YEAR_H, Life

FIVE_YEARS_H = 5 * YEAR_H
QUAKES_PER_H = 1 / (88 * YEAR_H)
NEW = LayoutDisk("new")


def site(*disks, parity=0, events_per_h=0.0):
    return Site("site", (System("system", disks, parity),), events_per_h)


def survival(*sites):
    return round(1 - StorageLayout(sites).loss(FIVE_YEARS_H), 4)


@pytest.mark.parametrize(
    ("disks", "parity", "expected"),
    [(2, 1, 0.8928), (3, 2, 0.9649), (4, 1, 0.6030), (6, 2, 0.6919)],
)
def test_new_disks_keep_data_for_five_years(disks, parity, expected):
    assert survival(site(*[NEW] * disks, parity=parity)) == expected


def test_an_old_disk_is_known_to_be_alive():
    assert survival(site(NEW, LayoutDisk("old", 4 * YEAR_H), parity=1)) == 0.8798
    unconditioned = [Life().failure(FIVE_YEARS_H), Life().failure(9 * YEAR_H)]
    assert round(1 - more_fail_than(1, unconditioned), 4) == 0.8247


def test_an_earthquake_takes_one_site_only():
    assert round(Site("", (System("", (), 0),), QUAKES_PER_H).loss(FIVE_YEARS_H), 4) == 0.0552
    assert survival(site(NEW, NEW, parity=1, events_per_h=QUAKES_PER_H)) == 0.8435
    assert survival(*[site(NEW, events_per_h=QUAKES_PER_H)] * 2) == 0.8671


def test_a_sites_events_count_once_for_all_its_systems():
    assert survival(Site("", (System("", (NEW,), 0),) * 2, QUAKES_PER_H)) == 0.8435


def test_a_systems_events_take_its_copy_only():
    assert survival(Site("", (System("", (NEW,), 0, QUAKES_PER_H),) * 2)) == 0.8671


@pytest.mark.parametrize(
    ("failures", "parity", "exact", "equation_7"),
    [
        ([0.1, 0.2, 0.3, 0.4], 1, 0.7428, 0.88),
        ([NEW.failure(FIVE_YEARS_H)] * 4, 1, 0.6030, 0.8928),
        ([NEW.failure(FIVE_YEARS_H)] * 6, 2, 0.6919, 0.9649),
    ],
)
def test_equation_7_overstates_survival(failures, parity, exact, equation_7):
    assert round(1 - more_fail_than(parity, failures), 4) == exact
    assert round(1 - math.prod(sorted(failures)[-parity - 1 :]), 4) == equation_7


def test_a_later_replacement_does_not_revive_a_mirror_that_died_before_it():
    section_3_6 = 1 - more_fail_than(1, [NEW.failure(FIVE_YEARS_H), NEW.failure(2 * YEAR_H)])
    assert round(section_3_6, 4) == 0.9566
    best = replacements(StorageLayout((site(NEW, NEW, parity=1),)), at_h=3 * YEAR_H)[0]
    assert round(1 - best.loss, 4) == 0.9217


def loss_over_every_outcome(disks, parity, swapped, at_h):
    """Each disk fails early (before the swap), late or never; the new one fails or not."""
    new_fails = NEW.failure(FIVE_YEARS_H - at_h)
    loss = 0.0
    for fates in itertools.product(("early", "late", "never"), repeat=len(disks)):
        chance = 1.0
        for disk, fate in zip(disks, fates, strict=True):
            early, ever = disk.failure(at_h), disk.failure(FIVE_YEARS_H)
            chance *= {"early": early, "late": ever - early, "never": 1 - ever}[fate]
        others = sum(fate != "never" for i, fate in enumerate(fates) if i != swapped)
        if fates.count("early") > parity or others > parity:
            loss += chance
        elif others == parity:
            loss += chance * new_fails
    return loss


@pytest.mark.parametrize("at_h", [0, 2 * YEAR_H])
@pytest.mark.parametrize("parity", [0, 1, 2, 3])
def test_each_replacement_agrees_with_a_count_of_every_outcome(parity, at_h):
    disks = [LayoutDisk(f"{i}", (i + 1) * YEAR_H, warned=i == 1) for i in range(4)]
    swaps = replacements(StorageLayout((site(*disks, parity=parity),)), at_h)
    assert {swap.disk.name: swap.loss for swap in swaps} == pytest.approx(
        {f"{i}": loss_over_every_outcome(disks, parity, i, at_h) for i in range(4)}
    )


def test_the_warned_disk_comes_first_and_each_figure_is_that_of_the_changed_layout():
    disks = {
        "old": LayoutDisk("old", 6 * YEAR_H),
        "warned": LayoutDisk("warned", YEAR_H, warned=True),
        "usb": LayoutDisk("usb", YEAR_H),
    }

    def layout(old, warned, usb):
        systems = (System("usb", (usb,), 0), System("nas", (old, warned, NEW), 1, 1e-6))
        return StorageLayout(
            (Site("a", systems, 2e-6), site(NEW, NEW, parity=1, events_per_h=1e-6))
        )

    swaps = replacements(layout(**disks))
    assert swaps[0].disk.name == "warned"
    assert [swap.loss for swap in swaps] == pytest.approx(
        sorted(layout(**disks | {name: NEW}).loss(FIVE_YEARS_H) for name in disks)
    )


def test_a_failed_disk_uses_up_parity_until_it_is_replaced():
    degraded = StorageLayout((site(LayoutDisk("dead", failed=True), NEW, parity=1),))
    assert round(degraded.loss(FIVE_YEARS_H), 4) == 0.3275
    assert round(1 - replacements(degraded)[0].loss, 4) == 0.8928


def test_no_replacement_helps_data_that_is_lost_already():
    lost = StorageLayout((site(*[LayoutDisk("dead", failed=True)] * 2, NEW, parity=1),))
    assert (lost.loss(0), replacements(lost)) == (1, [])


def test_no_replacement_helps_where_new_disks_fail_most():
    proven = LayoutDisk("proven", YEAR_H, ProductionBatch("infant", Life(shape=0.5)))
    assert replacements(StorageLayout((site(proven),))) == []


def test_the_target_is_missed_when_survival_reaches_it():
    layout = StorageLayout((site(NEW, NEW, parity=1),), target=0.99)
    assert layout.loss(layout.below_target_after_h()) == pytest.approx(0.01)
    assert replace(layout, target=0.8).below_target_after_h() is None


def test_a_hundred_copies_keep_the_digits_of_their_tiny_loss():
    loss = StorageLayout((site(*[NEW] * 100, parity=99),)).loss(FIVE_YEARS_H)
    assert loss == pytest.approx(NEW.failure(FIVE_YEARS_H) ** 100, abs=0, rel=1e-9)
