"""Runs the benchmarks: all, or those named, as in `python -m tests.bench speed fleet`."""

import importlib
import sys
import time

from tests.rigs.needs import MissingError

NAMES = (
    "speed",
    "impact",
    "order",
    "memory",
    "fleet",
    "page",
    "findings",
    "mend",
    "thousand",
    "signatures",
    "parity",
    "upkeep",
    "models",
    "history",
)


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"no benchmark is called {unknown.pop()}; choose from {', '.join(NAMES)}")
    missed = []
    for name in names or NAMES:
        print(f"\n== {name}", flush=True)
        began_s = time.monotonic()
        try:
            if importlib.import_module(f"tests.bench.bench_{name}").main():
                missed.append(name)
        except MissingError as error:
            print(f"not run: {error}")
            missed.append(name)
        print(f"{name} took {(time.monotonic() - began_s) / 60:.1f} minutes", flush=True)
    if missed:
        sys.exit(f"\nnot all targets were met in: {', '.join(missed)}")


main(sys.argv[1:])
