"""The rules by which `scrubd-mend` calls a place healed, and takes a backup's bytes as present."""

import itertools
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from scrubd.core.proof import Check, failed, not_shown, proven
from scrubd.core.ranges import Extent
from scrubd.mend.backup.rule import BackupEvidence, judge_backup, judge_signature
from scrubd.mend.writing import verdict
from scrubd.mend.writing.lost import choose_bytes
from scrubd.mend.writing.own_writes import OwnWrites
from scrubd.mend.writing.verdict import Checks, judge
from scrubd.policy.differences import FileTimes

PLACE = Extent(0, 512)
BORN_S, DAY_S = 1_700_000_000, 86_400
PHOTO = FileTimes(BORN_S + 2.25, BORN_S + 2.25, BORN_S)
EDITED = FileTimes(BORN_S + DAY_S + 0.375, BORN_S + DAY_S + 0.375, BORN_S)
EDITED_LATER = EDITED._replace(modified_s=EDITED.modified_s + 1)
QUICK = FileTimes(BORN_S + 0.125, BORN_S + 0.125, BORN_S)
SURE, UNSURE = proven("present", "sure"), not_shown("present", "unsure")
DATA, OTHER, ZEROS = b"data", b"more", bytes(4)


def test_only_three_proven_checks_heal_a_place():
    results = "proven", "failed", "not shown"
    for three in itertools.product(results, repeat=3):
        status = judge(PLACE, Checks(*(Check("any", result) for result in three))).status
        assert (status == "healed") == (set(three) == {"proven"})
    assert judge(PLACE, Checks()).status == "unreadable"


@pytest.mark.parametrize(
    ("reads_back", "present", "status"),
    [
        (verdict.READS_BACK, UNSURE, "corrupt"),
        (verdict.READS_BACK, failed("present", "zeros"), "corrupt"),
        (verdict.READS_OTHERWISE, SURE, "corrupt"),
        (verdict.STILL_FAILS, SURE, "unreadable"),
    ],
)
def test_a_place_that_reads_with_doubtful_bytes_is_corrupt(reads_back, present, status):
    assert judge(PLACE, Checks(verdict.WRITTEN, reads_back, present)).status == status


@pytest.mark.parametrize(
    ("own", "offered", "present", "is_given_up", "written", "holds"),
    [
        (None, DATA, SURE, False, DATA, True),
        (None, DATA, UNSURE, False, DATA, False),
        (DATA, DATA, UNSURE, False, DATA, True),  # the sector itself bears the copy out
        (DATA, DATA, UNSURE, True, DATA, False),  # unless that copy was put there
        (ZEROS, ZEROS, UNSURE, False, ZEROS, False),
        (OTHER, DATA, SURE, False, OTHER, False),  # what reads is not overwritten
        (OTHER, ZEROS, failed("present", "zeros"), False, OTHER, False),
        (OTHER, DATA, SURE, True, DATA, True),
        (OTHER, DATA, UNSURE, True, OTHER, False),
        (ZEROS, DATA, SURE, False, DATA, True),  # as hdparm --write-sector leaves it
    ],
)
def test_the_bytes_that_a_sector_gets(own, offered, present, is_given_up, written, holds):
    data, check = choose_bytes(own, offered, present, is_given_up=is_given_up)
    assert (data, check.holds) == (written, holds)


def at(seconds, nanoseconds=0):
    return seconds * 10**9 + nanoseconds


@pytest.mark.parametrize(
    ("file", "backup_ns", "result"),
    [
        pytest.param(PHOTO, at(BORN_S + DAY_S, 7), "proven", id="cp"),
        pytest.param(EDITED, at(BORN_S + DAY_S, 375_000_001), "proven", id="cp -p"),
        pytest.param(EDITED, at(BORN_S + DAY_S), "proven", id="tar, which keeps seconds"),
        pytest.param(EDITED, at(BORN_S + DAY_S, 370_000_000), "proven", id="on exFAT"),
        pytest.param(FileTimes(5.0, BORN_S, BORN_S), at(5, 123), "proven", id="file from a tar"),
        pytest.param(FileTimes(5.0, BORN_S, BORN_S), at(9), "proven", id="imported, then cp"),
        pytest.param(EDITED, at(BORN_S + 2, 1), "failed", id="older version"),
        pytest.param(EDITED, at(BORN_S + DAY_S, 200_000_001), "failed", id="just before an edit"),
        pytest.param(EDITED, at(BORN_S + DAY_S, 900_000_001), "proven", id="just after an edit"),
        pytest.param(QUICK, at(BORN_S - 1, 995_000_001), "proven", id="written just before it"),
        pytest.param(QUICK, at(BORN_S - 2, 995_000_001), "failed", id="a second before it"),
        pytest.param(EDITED_LATER, at(BORN_S + DAY_S), "proven", id="on FAT, in steps of 2 s"),
        pytest.param(PHOTO, at(BORN_S - 5), "failed", id="older than a renamed file"),
        pytest.param(EDITED, at(BORN_S + 2 * DAY_S), "not shown", id="fetched without mtime"),
        pytest.param(PHOTO._replace(created_s=0), at(BORN_S + 9), "not shown", id="no birth time"),
        pytest.param(None, at(BORN_S), "not shown", id="no times"),
    ],
)
def test_a_backup_by_its_time(file, backup_ns, result):
    assert judge_backup(BackupEvidence(file, backup_ns, has_match=True)).result == result


@pytest.mark.parametrize(("born_s", "result"), [(BORN_S, "proven"), (BORN_S + 0.05, "failed")])
def test_a_twin_counts_but_not_a_copy_from_just_before_the_last_write(born_s, result):
    evidence = BackupEvidence(
        QUICK, at(BORN_S, 100_000_001), has_match=True, backup_created_s=born_s
    )
    assert judge_backup(evidence).result == result


@pytest.mark.parametrize(
    ("changes", "result"),
    [
        ({"has_match": False}, "not shown"),
        ({"has_zeros": True}, "failed"),
        ({"repeats_doubt": True}, "not shown"),
        ({"signed": "disproves"}, "failed"),
        ({"signed": "differs"}, "not shown"),
        ({"signed": "proves", "has_match": False, "has_zeros": True}, "proven"),
        ({"signed": "proves", "backup_modified_ns": 0}, "proven"),
        ({"signed": "matches", "has_zeros": True}, "proven"),
        ({"signed": "matches", "backup_modified_ns": 0}, "failed"),
    ],
)
def test_a_backup_with_a_good_time_by_what_else_is_known(changes, result):
    good = BackupEvidence(PHOTO, at(BORN_S + DAY_S), has_match=True)
    assert judge_backup(replace(good, **changes)).result == result


@pytest.mark.parametrize(
    ("file", "if_matching", "if_not"),
    [
        (PHOTO, "proves", "disproves"),
        (EDITED, "nothing", "nothing"),
        (FileTimes(5.0, BORN_S + DAY_S, BORN_S + DAY_S), "nothing", "nothing"),  # copied in since
        (PHOTO._replace(changed_s=BORN_S + DAY_S), "matches", "differs"),
    ],
)
def test_a_signature_speaks_only_for_a_file_that_is_older(file, if_matching, if_not):
    said = [judge_signature(file, BORN_S + 3600, matches=matches) for matches in (True, False)]
    assert said == [if_matching, if_not]


WRITER = """
import os, sys
from scrubd.mend.writing.own_writes import OwnWrites
descriptor = os.open(sys.argv[2], os.O_WRONLY)
with OwnWrites(sys.argv[1], "disk").keeping_times(descriptor):
    os.write(descriptor, b"new")
    if sys.argv[3] == "killed":
        os._exit(0)
"""


def test_its_own_writes_are_no_edit_even_if_it_is_killed(tmp_path):
    (tmp_path / "mend").mkdir()
    (path := tmp_path / "photo").write_bytes(b"old")
    os.utime(path, (BORN_S, BORN_S))

    def seen():
        status = path.stat()
        times = FileTimes(status.st_mtime, status.st_ctime)
        return OwnWrites(str(tmp_path), "disk").times_without(status.st_ino, times)

    before = seen()
    for ending in ("killed", "whole"):
        subprocess.run([sys.executable, "-c", WRITER, tmp_path, path, ending], check=True)
        assert seen() == before
    assert path.stat().st_mtime == BORN_S
    written_ns = path.stat().st_ctime_ns
    while path.stat().st_ctime_ns < written_ns + 10_000:
        path.write_bytes(b"edit")
    assert seen().modified_s > BORN_S
