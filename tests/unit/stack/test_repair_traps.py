"""md reads every member's part of a stripe, so no check may take in a trap on any of them."""

import pytest

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.units import KIB, MIB
from scrubd.linux.volume import Volume
from scrubd.stack.layers.md.check import surroundings
from scrubd.stack.repair import plan_repair
from tests.rigs.discovery import host_fixture  # noqa: F401
from tests.unit.stack.test_md_check import SETTINGS

TRAP = Extent(MIB + 256 * KIB, 2 * MIB + 256 * KIB)


@pytest.fixture
def members(host):
    members = [host.sata(f"sd{letter}") for letter in "abc"]
    array = host.md("md0", members, level="raid5")
    layout = {"layout": 2, "chunk_size": MIB, "component_size": 65536, "stripe_cache_size": 17000}
    for name, value in (layout | SETTINGS).items():
        array.set(f"md/{name}", value)
    return members


@pytest.mark.parametrize("trapped", [0, 1], ids=["same-member", "other-member"])
def test_only_the_stripes_that_hold_a_trap_are_refused(members, trapped):
    near, far = Extent(MIB, MIB + 512), Extent(8 * MIB, 8 * MIB + 512)
    traps = {members[trapped].path: [TRAP]}
    refused, planned = plan_repair(members[0].path, [near, far], md_only=True, traps=traps)
    assert [(r.extent, r.status) for r in refused.preview() + planned.preview()] == [
        (near, "refused"),
        (far, "planned"),
    ]
    assert "trap" in refused.refusal.advice
    others = RangeSet.of(surroundings(Volume.named("md0"), planned.in_layer, planned.traps))
    assert (0 in others, others.within(TRAP)) == (True, [])
