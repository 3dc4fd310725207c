"""Lives of a disk, each drawn from its seed. `docs/developing.md` says how to replay one."""

import os
import subprocess
import sys

import pytest

from tests.conftest import SOAK
from tests.rigs.needs import REPOSITORY, lacking

SEEDS = range(1, 201) if SOAK else (16, 21, 30)
PLAIN_SEEDS = range(1, 9) if SOAK else (2,)


def assert_breaks_no_rule(*words):
    """In a process of its own, which needs a mount namespace and may import an older scrubd."""
    argv = [sys.executable, "-m", "tests.life", *map(str, words)]
    done = subprocess.run(argv, cwd=REPOSITORY, capture_output=True, text=True)
    if done.returncode == os.EX_UNAVAILABLE:
        lacking(done.stderr.strip())
    if done.returncode:
        pytest.fail(done.stdout + done.stderr, pytrace=False)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_life_breaks_no_rule(seed):
    assert_breaks_no_rule(seed)


@pytest.mark.parametrize("seed", PLAIN_SEEDS)
@pytest.mark.parametrize("filesystem", ["ext4", "xfs", "ntfs"])
def test_plain_use_raises_no_alarm(filesystem, seed):
    assert_breaks_no_rule(
        "--plain", "--filesystem", filesystem, "--steps", 30 if SOAK else 10, seed
    )
