"""What the daemon keeps of a finding's locations."""

from types import SimpleNamespace

from scrubd.advice.sites import site_json
from scrubd.cli.verify.verdict import _corrupt_files, _corruption_text
from scrubd.core.ranges import Extent
from scrubd.linux.volume import Volume
from scrubd.stack.answers import Answer
from scrubd.stack.climb import Layer, Trail
from scrubd.stack.digest import digest
from scrubd.stack.location import Location


def corrupt_segment_of(paths):
    def location(number, path):
        extent = Extent(number * 4096, (number + 1) * 4096)
        answer = Answer(extent, "ext4", "file", path, paths=(path,))
        trail = Trail(extent, (Layer("ext4", "a", 0, None),), answer, None, Volume("a", "a", 2**20))
        return Location(extent, trail, "corrupt")

    locations = [location(number, path) for number, path in enumerate(paths)]
    sites = digest(Volume("a", "a", 2**20), locations)
    return SimpleNamespace(status="corrupt", locations=[site_json(site, "A") for site in sites])


def test_every_small_file_in_a_corrupt_segment_is_a_suspect_and_only_a_lone_one_is_certain():
    paths = [f"/mnt/{number}" for number in range(256)]
    assert _corrupt_files(crowded := corrupt_segment_of(paths)) == paths
    assert "next to the damage" in _corruption_text(crowded) and len(crowded.locations) == 5
    assert _corruption_text(corrupt_segment_of(["/mnt/a"])) == "Corrupt: /mnt/a"
