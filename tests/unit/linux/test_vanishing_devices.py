"""A device may go at any moment while the others are listed."""

import os

from scrubd.linux.block import blocks_in


def test_a_device_that_goes_while_its_link_is_followed_does_not_stop_the_list(
    tmp_path, monkeypatch
):
    (links := tmp_path / "block").mkdir()
    for name in ("loop1", "loop2"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "dev").write_text("7:0")
        (links / name).symlink_to(tmp_path / name)
    readlink = os.readlink

    def too_late(path):
        if path.endswith("loop1"):
            os.unlink(path)
        return readlink(path)

    monkeypatch.setattr(os, "readlink", too_late)
    assert [block.name for block in blocks_in(str(links)) if block.number] == ["loop2"]
