"""What counts as healed where findings of two kinds lie on each other."""

from scrubd.core.findings import Damage, Findings
from scrubd.core.ranges import Extent
from scrubd.core.units import MIB


def test_a_bad_sector_is_not_healed_with_the_corrupt_segment_round_it():
    findings, segment, sector = Findings(), Extent(0, MIB), Extent(4096, 4608)
    findings.add(Damage(segment, exact=True), "corrupt", "signature", 1)
    findings.add(Damage(sector, exact=True), "unreadable", "read", 2)
    findings.heal(segment, "corrupt")
    assert [(finding.extent, finding.status) for finding in findings] == [
        ((0, sector.start), "healed"),
        (sector, "unreadable"),
        ((sector.end, MIB), "healed"),
    ]
