"""Live the lives of these SEEDS, such as 17 or 1-200, and group those that break a rule."""

import os
import signal
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import click

from tests.life import product, sandbox
from tests.life.filesystems import FILESYSTEMS
from tests.life.running import Plan, live
from tests.rigs.needs import MissingError

_BY_SEED = ("ext4", "xfs") * 3 + ("ext4", "ntfs")


def _seeds(words):
    for word in words:
        first, _, last = word.partition("-")
        yield from range(int(first), int(last or first) + 1)


@click.command(help=__doc__)
@click.argument("seeds", nargs=-1, required=True)
@click.option("--filesystem", type=click.Choice(FILESYSTEMS), help="[default: by the seed]")
@click.option("--plain", is_flag=True, help="Do no damage.")
@click.option("--steps", default=30, show_default=True)
@click.option("--commit", envvar="SCRUBD_LIFE_COMMIT", help="Test the scrubd of this commit.")
@click.option("--keep-going", is_flag=True, help="Live on after a rule is broken.")
@click.option("--echo", is_flag=True, help="Print each step as it is taken.")
def main(seeds, filesystem, plain, steps, commit, keep_going, echo):
    sandbox.enter()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the rig is taken down
    failures = defaultdict(list)
    with tempfile.TemporaryDirectory(prefix="scrubd-old-") as folder:
        product.load(commit, Path(folder))
        for seed in _seeds(seeds):
            plan = Plan(seed, filesystem or _BY_SEED[seed % len(_BY_SEED)], plain, steps)
            broken, report = live(plan, keep_going=keep_going, echo=echo)
            for rule in broken:
                failures[rule].append(seed)
            if broken:
                print(report)
                print(f"To replay it: {plan.replay}{f' --commit {commit}' * bool(commit)}")
            print(f"seed {seed}: {', '.join(broken) or 'ok'}", flush=True)
    for rule, broken_by in failures.items():
        print(f"{rule}: seeds {', '.join(map(str, broken_by))}")
    print(f"{sum(os.times()[:4]):.0f} s of CPU")
    sys.exit(bool(failures))


if __name__ == "__main__":
    try:
        main()
    except MissingError as error:
        print(error, file=sys.stderr)
        sys.exit(os.EX_UNAVAILABLE)
