"""No code reaches through a stored record into another package's inner fields."""

import ast
import re

import pytest

from tests.rigs.needs import REPOSITORY

# The parts of `Memory`, and anything three fields deep in a record.
REACHES = re.compile(
    r"(?:\b|_)(?:memory\.(?:agenda|sleep|strain|deadline|faults|probes)\b|record(?:\.\w+){3})"
)
OWNERS = ("policy", "store")


def reaches_in(source):
    chains = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    return sorted(text for text in map(ast.unparse, chains) if REACHES.search(text))


@pytest.mark.parametrize(
    ("source", "is_reach"),
    [
        ("agenda = self._record.memory.agenda", True),
        ("memory.faults.locked", True),
        ("self._record.smart.watch.serial", True),
        ("record.memory.layout", False),
    ],
)
def test_a_reach_is_recognised(source, is_reach):
    assert bool(reaches_in(source)) == is_reach


def test_only_the_owners_reach_into_a_record():
    top = REPOSITORY / "scrubd"
    paths = (path for path in top.rglob("*.py") if path.relative_to(top).parts[0] not in OWNERS)
    sources = {str(path): path.read_text() for path in paths}
    found = {name: reaches_in(text) for name, text in sources.items() if REACHES.search(text)}
    assert {name: chains for name, chains in found.items() if chains} == {}
