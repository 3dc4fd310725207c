"""Mishaps around a write that no rig disk can bring about."""

import os
import subprocess

import pytest

from scrubd.linux.tools import ToolError
from scrubd.mend.targets import thin
from scrubd.mend.targets.thin_pause import PAUSING, PoolWrite
from scrubd.mend.writing.own_writes import OwnWrites
from scrubd.policy.differences import FileTimes
from scrubd.stack.plan import RefusedError


def test_an_edit_in_the_tick_of_a_mend_is_not_taken_for_that(tmp_path):
    """Small inodes of ext4 count whole seconds, so the ctime is then the same."""
    (tmp_path / "mend").mkdir()
    notes = OwnWrites(str(tmp_path), "disk")
    with open(tmp_path / "photo", "wb") as file:
        os.utime(file.fileno(), (1000, 1000))
        with notes.keeping_times(file.fileno()):
            os.pwrite(file.fileno(), b"mended", 0)
        status = os.fstat(file.fileno())
    edited = FileTimes(status.st_ctime, status.st_ctime, 0)

    assert notes.times_without(status.st_ino, edited) == edited


def test_a_pool_that_will_not_go_on_is_named_with_the_command(monkeypatch):
    ended = subprocess.CompletedProcess([], 1, PAUSING, b"Invalid argument")
    asked = []

    def refuse(argv, deadline):
        asked.append(argv)
        raise ToolError("dmsetup failed")

    monkeypatch.setattr(thin.subprocess, "run", lambda *arguments, **options: ended)
    monkeypatch.setattr(thin, "ask", refuse)
    with pytest.raises(RefusedError, match="MAY STILL BE PAUSED") as raised:
        thin._have_written(PoolWrite("pve-data-tpool", "", "", "", 0, "", [], [], 0), [])

    assert asked == [raised.value.command.split()] == [["dmsetup", "resume", "pve-data-tpool"]]
