"""The state folder is private, whichever program is the first to need it."""

from scrubd.mend.writing.journal import MendJournal
from scrubd.store.parity_links import remember_parity


def test_scrubd_mend_makes_it_private(tmp_path):
    with MendJournal(str(tmp_path / "state"), "disk").locked():
        assert (tmp_path / "state").stat().st_mode & 0o777 == 0o700


def test_parity_makes_it_private(tmp_path):
    remember_parity(str(tmp_path / "state"), "disk", "disk.parity")
    assert (tmp_path / "state").stat().st_mode & 0o777 == 0o700
