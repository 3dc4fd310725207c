"""Prints our side of Oprea and Juels' results in docs/reference/models.md.

Run as `python -m tests.bench.paper_tables`. The tests check the same with smaller fleets.
"""

from dataclasses import replace

from scrubd.models.fleet.strategies import Rates
from scrubd.models.fleet.tuner import Search
from tests.unit.models.test_oprea_juels import (
    ADAPTIVE,
    BASELINES_H,
    GB,
    SEQUENTIAL,
    STAGGERED,
    level,
    mlet,
    ratios_to_sequential,
    worn,
)

CLUSTERS = 20_000


def best_fixed(model, rules=SEQUENTIAL):
    return Search(model, rules, seed=1, heat_clusters=CLUSTERS).best_fixed()


def fixed_mlet(model, bytes_per_h=None, rules=SEQUENTIAL):
    return mlet(model, rules, Rates.fixed(bytes_per_h or best_fixed(model, rules)), CLUSTERS)


def print_wear_level(wear):
    model = level(wear)
    search = Search(model, ADAPTIVE, seed=1, heat_clusters=CLUSTERS)
    rates = search.best_adaptive(search.best_fixed())
    adaptive, fixed = mlet(model, ADAPTIVE, rates, CLUSTERS), fixed_mlet(model)
    habits = [fixed_mlet(model, model.size_bytes / hours) / adaptive for hours in BASELINES_H]
    heavy = replace(model, read_bytes_per_h=6 * GB, written_bytes_per_h=6 * GB)
    print(f"{wear} wear: {[rate / GB for rate in rates[:4]]} GB/h, for {rates.accelerate_h} h")
    print(f"  gain over the best fixed rate {1 - adaptive / fixed:.0%}")
    print(f"  gain over habits {min(habits):.1f} to {max(habits):.1f} times")
    print(f"  gain of staggering alone {1 - fixed_mlet(model, rules=STAGGERED) / fixed:.0%}")
    print(f"  MLET under ten times the workload {fixed_mlet(heavy) / fixed:.1f} times")


def main():
    for exponent in (13, 13.5, 14, 14.5, 15):
        row = [best_fixed(worn(exponent, weight)) / GB for weight in (1, 3, 5, 7, 9)]
        print(f"best fixed rates at 10^-{exponent}: {row}")
    for exponent, gb_per_h in ((13, (0.5, 10, 18.5, 2.5)), (15, (19, 19, 19, 19))):
        rates = Rates(*(rate * GB for rate in gb_per_h), 24)
        print(f"MLET at 10^-{exponent}: {mlet(worn(exponent, 1), ADAPTIVE, rates, CLUSTERS):.2g}")
    for wear in ("high", "medium", "low"):
        print_wear_level(wear)
    for rules in (STAGGERED, ADAPTIVE, replace(ADAPTIVE, revisit=True)):
        print(f"against sequential, acceleration {rules.adapts}, revisits {rules.revisit}:")
        for measure, ratios in ratios_to_sequential(rules).items():
            print(f"  {measure} {min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    main()
