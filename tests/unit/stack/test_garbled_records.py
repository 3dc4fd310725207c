"""A filesystem's own records may be what is damaged."""

from scrubd.core.ranges import Extent
from scrubd.stack import content
from scrubd.stack.layers.ntfs.cleanness import is_journal_closed
from scrubd.stack.location import locate


def test_a_record_that_is_cut_short_leaves_the_place_unknown(tmp_path, monkeypatch):
    def explain(volume, ranges, deadline):
        return [] if is_journal_closed(b"RSTR") else None

    monkeypatch.setattr(content, "choose", lambda *given: ("ntfs", explain))
    (image := tmp_path / "disk.img").write_bytes(bytes(8192))
    (place,) = locate(str(image), [Extent(0, 512)])
    assert place.kind == "unknown" and "its answer made no sense" in place.what
