"""What the owner is told when the metrics cannot be written to their file."""

import errno
from pathlib import Path

import pytest

from scrubd.core.errors import ScrubdError
from scrubd.daemon.serve.exporter import _replace


@pytest.mark.parametrize(
    ("code", "way_out"), [(errno.EACCES, "CAP_DAC_OVERRIDE"), (errno.EROFS, "ReadWritePaths")]
)
def test_the_hint_names_the_limit_that_was_met(tmp_path, monkeypatch, code, way_out):
    def refuse(*_):
        raise OSError(code, "refused")

    with monkeypatch.context() as patched, pytest.raises(ScrubdError) as caught:
        patched.setattr(Path, "open", refuse)
        _replace(tmp_path / "scrubd.prom", b"")
    assert way_out in caught.value.one_line()
