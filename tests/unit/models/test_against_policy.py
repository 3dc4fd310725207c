"""The fast simulator against the daemon's own policy, run read by read on the same errors.

Large segments keep this quick. `python -m tests.bench.bench_models` does it with the usual ones.
"""

import pytest
from pytest import approx

from scrubd.config.load import parse_config
from scrubd.core.units import GIB
from scrubd.models.fleet.sector_errors import ErrorModel
from tests.conftest import SOAK
from tests.unit.models.replay import cross_check

OTHER = "revisit: off, order: sequential, accelerate_for: 6h, rate: {after_error: 7d}"
# The settings, the days, and the disks in the soak and in `make test`.
CASES = {"default rates": ("", 120, 20 if SOAK else 4), "other": (OTHER, 300, 8 if SOAK else 2)}


@pytest.mark.parametrize(("settings", "days", "disks"), CASES.values(), ids=CASES)
def test_every_measure_agrees_within_a_tenth(settings, days, disks):
    config = f"policy: {{first_pass: off, segment: 128MiB, {settings}}}"
    model = ErrorModel(size_bytes=16 * GIB, horizon_h=days * 24)
    fast, real = cross_check(model, parse_config(config.encode(), "test").policy, disks, seed=1)
    assert fast == approx(real, rel=0.1)
