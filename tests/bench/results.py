"""Prints figures with their spread, and keeps count of the targets missed."""

import statistics


def spread(values, digits=2):
    """Return the median, and the least and greatest in brackets."""
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def ratios(values, peers):
    return [value / peer for value, peer in zip(values, peers, strict=True)]


class Targets:
    def __init__(self):
        self.missed = 0

    def check(self, text, met):
        self.missed += not met
        print(f"{'met' if met else 'MISSED':8}{text}", flush=True)

    def within(self, name, values, low=None, high=None, digits=2):
        """Judge the median of some rounds."""
        middle = statistics.median(values)
        bounds = [
            f"{word} {n:g}" for word, n in (("at least", low), ("at most", high)) if n is not None
        ]
        met = (low is None or middle >= low) and (high is None or middle <= high)
        self.check(f"{name}: {spread(values, digits)}; {' and '.join(bounds)}", met)

    def worst(self, name, values, high, digits=2):
        """Judge the greatest of some rounds."""
        shown = spread(values, digits) if len(values) > 1 else f"{values[0]:.{digits}f}"
        each = " each time" if len(values) > 1 else ""
        self.check(f"{name}: {shown}; at most {high:g}{each}", max(values) <= high)

    @staticmethod
    def note(text):
        print(f"{'':8}{text}", flush=True)
