"""`scrubd signatures make`, `verify` and `compare` on image files."""

import os
import random
import resource
from pathlib import Path

import pytest

from scrubd.core.ranges import Extent
from scrubd.core.units import MIB
from scrubd.protect.signatures.fileformat import BATCH_ENTRIES, Header, open_signatures
from scrubd.protect.signatures.report import PLACES_MAX
from scrubd.protect.signatures.signature import UNREADABLE, UNSIGNED, Entry, Mark, sign
from tests.rigs.command import scrubd
from tests.rigs.signatures import FIXTURES, packed, places, signatures, xor

SIZE = 3 * MIB + 1234
DATA, OTHER = (random.Random(seed).randbytes(SIZE) for seed in (1, 2))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flipped(data, *offsets):
    changed = bytearray(data)
    for offset in offsets:
        changed[offset] ^= 0x10
    return changed


def made(name, data, *options):
    Path(f"{name}.img").write_bytes(data)
    result = signatures("make", f"{name}.img", "-o", f"{name}.sig", *options)
    assert result.code == 0, result.err
    return f"{name}.sig"


def written(name, values):
    """Write a file with a segment for each value: a signature, or an entry."""
    entries = [Entry(Mark.SIGNED, value) if isinstance(value, int) else value for value in values]
    size = len(entries) * MIB
    Path(name).write_bytes(packed(Header(name, size, Extent(0, size), MIB), entries))
    return name


def refused(*words, code=1):
    result = signatures(*words)
    assert (result.code, result.out, result.err.count("\n")) == (code, "", 1), result
    return result.err


def test_make_signs_every_segment_and_the_ragged_tail():
    with open_signatures(made("a", DATA)) as file:
        expected = [Entry(Mark.SIGNED, sign(DATA[at : at + MIB])) for at in range(0, SIZE, MIB)]
        assert list(file.entries()) == expected


def test_make_gives_the_same_bytes_but_for_the_date_and_replaces_its_own_file(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1.8e9)
    first = Path(made("a", DATA)).read_bytes()
    assert Path(made("a", DATA)).read_bytes() == first
    assert sorted(os.listdir()) == ["a.img", "a.sig"]


def test_verify_passes_an_unchanged_image_and_names_each_changed_range():
    made("a", DATA)
    assert signatures("verify", "a.img", "a.sig") == (0, "3 MiB compared, nothing differs\n", "")
    Path("a.img").write_bytes(flipped(DATA, 0, MIB, SIZE - 1))
    result = signatures("verify", "a.img", "a.sig", "--json")
    assert result.code == 3
    assert places(result.json()["differences"]) == [(0, 2 * MIB, None), (3 * MIB, 1234, None)]
    assert "differs: 2 MiB at byte 0\n" in signatures("verify", "a.img", "a.sig").out


def test_verify_keeps_to_the_range_and_segment_of_the_file():
    made("a", DATA, "--start", "64KiB", "--end", 2 * MIB + 100, "--segment", "4KiB")
    Path("a.img").write_bytes(flipped(DATA, 65535, 70_000, 2 * MIB + 100))
    result = signatures("verify", "a.img", "a.sig", "--json")
    assert places(result.json()["differences"]) == [(69632, 4096, None)]


def test_verify_refuses_the_file_of_another_disk_unless_told_of_a_copy():
    made("a", DATA)
    Path("b.img").write_bytes(DATA + bytes(MIB))
    assert "a.sig is of another disk" in refused("verify", "b.img", "a.sig")
    assert signatures("verify", "b.img", "a.sig", "--copy").code == 0


def test_verify_refuses_another_geometry():
    made("a", DATA)
    os.truncate("a.img", 2 * MIB)
    assert "another geometry" in refused("verify", "a.img", "a.sig")
    assert "another geometry" in refused("verify", "a.img", "a.sig", "--copy")


def test_verify_says_what_it_could_not_compare_and_never_passes_on_nothing():
    Path("a.img").write_bytes(DATA)
    written("some", [sign(DATA[:MIB]), UNSIGNED, UNREADABLE])
    result = signatures("verify", "a.img", "some", "--copy")
    assert result.code == 0 and "2 MiB not compared" in result.out
    assert "no signed segment" in refused("verify", "a.img", written("none", [UNSIGNED]), "--copy")


def test_what_is_no_signature_file_is_refused_without_waiting():
    made("a", DATA)
    os.mkfifo("fifo")
    for path in ("a.img", "fifo", "."):
        assert "not a signature file" in refused("verify", "a.img", path)
    assert "no such file" in refused("compare", "--mirror", "a.sig", "absent")


def test_a_mirror_names_the_suspect_only_when_a_majority_agrees():
    files = made("a", DATA), made("b", flipped(DATA, MIB + 5)), made("c", DATA)
    assert signatures("compare", "--mirror", "a.sig", "c.sig").code == 0
    result = signatures("compare", "--mirror", *files, "--json")
    assert (result.code, places(result.json()["differences"])) == (3, [(MIB, MIB, "b.sig")])
    result = signatures("compare", "--mirror", *files[:2], "--json")
    assert (result.code, places(result.json()["differences"])) == (3, [(MIB, MIB, None)])


@pytest.mark.parametrize(
    ("row", "suspects"),
    [
        ([1, 1, 2, 2], [None]),
        ([1, 2, 3], [None]),
        ([1, 1, 2, 3], [None]),
        ([2, 1, 1, 3, 1], ["0", "3"]),
        ([UNSIGNED, UNSIGNED, 1, 2], [None]),
        ([UNSIGNED, 1, 1], []),
    ],
)
def test_only_signed_copies_vote(row, suspects):
    files = [written(str(number), [value]) for number, value in enumerate(row)]
    differences = signatures("compare", "--mirror", *files, "--json").json()["differences"]
    assert [place["suspect"] for place in differences] == suspects


def test_members_may_start_at_different_offsets_and_the_suspect_s_own_is_given():
    files = made("a", DATA), made("b", DATA)
    made("c", OTHER[:8192] + flipped(DATA, MIB), "--start", 8192)
    result = signatures("compare", "--mirror", *files, "c.sig", "--json")
    assert places(result.json()["differences"]) == [(MIB + 8192, MIB, "c.sig")]


def test_parity_cancels_until_a_member_is_damaged():
    files = made("a", DATA), made("b", OTHER), made("p", xor(DATA, OTHER))
    assert signatures("compare", "--parity", *files).code == 0
    made("b", flipped(OTHER, 2 * MIB))
    result = signatures("compare", "--parity", *files, "--json")
    assert (result.code, places(result.json()["differences"])) == (3, [(2 * MIB, MIB, None)])


@pytest.mark.parametrize("kind", ["--mirror", "--parity"])
def test_an_unreadable_segment_is_reported_and_not_taken_for_zeros(kind):
    files = written("a", [7, 7, UNSIGNED, UNSIGNED]), written("b", [7, UNREADABLE, 7, UNSIGNED])
    result = signatures("compare", kind, *files, "--json")
    assert (result.code, result.json()["compared_bytes"]) == (3, MIB)
    assert result.json()["differences"] == []
    assert places(result.json()["unreadable"]) == [(MIB, MIB, "b")]
    blank = written("c", [UNSIGNED]), written("d", [UNSIGNED])
    assert "nothing could be compared" in refused("compare", kind, *blank)


def test_a_copy_that_took_no_part_is_not_passed_with_the_others():
    files = written("a", [7, 8, 9]), written("b", [7, 8, 9]), written("c", [7, UNSIGNED, UNSIGNED])
    assert "c has no signatures for 2 MiB" in signatures("compare", "--mirror", *files).out
    unsigned = signatures("compare", "--mirror", *files, "--json").json()["unsigned"]
    assert unsigned == [{"file": "c", "length_bytes": 2 * MIB}]


def test_a_range_is_joined_across_batches():
    same = [1] * (BATCH_ENTRIES - 1)
    files = written("a", [*same, 1, 1, 1]), written("b", [*same, 2, 2, 1])
    result = signatures("compare", "--parity", *files, "--json")
    assert places(result.json()["differences"]) == [(len(same) * MIB, 2 * MIB, None)]


def test_the_list_of_differences_has_a_ceiling_and_the_total_has_none():
    count = PLACES_MAX + 5
    files = written("a", [1, 1] * count), written("b", [1, 2] * count)
    report = signatures("compare", "--mirror", *files, "--json").json()
    assert (len(report["differences"]), report["truncated"]) == (PLACES_MAX, True)
    assert report["differing_bytes"] == count * MIB


def test_compare_refuses_what_is_no_group():
    made("a", DATA)
    os.link("a.sig", "again.sig")
    assert "it covers" in refused("compare", "--mirror", "a.sig", made("b", DATA[:MIB]))
    assert "segments of" in refused("compare", "--parity", "a.sig", made("c", DATA, "--segment=2M"))
    assert "same file" in refused("compare", "--mirror", "a.sig", "again.sig", code=2)
    assert "not enough" in refused("compare", "--mirror", "a.sig", code=2)
    assert "either" in refused("compare", "a.sig", "b.sig", code=2)
    assert "either" in refused("compare", "--mirror", "--parity", "a.sig", "b.sig", code=2)


def test_a_file_name_stays_text_in_the_report():
    files = written("a", [1]), written("b", [1]), written("c\n\x1b[2J", [2])
    assert "the suspect is c\\n\\x1b[2J\n" in signatures("compare", "--mirror", *files).out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--start", "100"], "not a multiple of"),
        (["--start", "1GiB"], "nothing lies between"),
        (["--start", "1MiB", "--end", "1MiB"], "nothing lies between"),
        (["--end", "0"], "nothing lies between"),
        (["--segment", "0"], "multiple of 4KiB"),
        (["--segment", "1GiB"], "multiple of 4KiB"),
    ],
)
def test_make_refuses_a_range_that_it_cannot_sign(options, cause):
    Path("a.img").write_bytes(DATA)
    result = signatures("make", "a.img", "-o", "a.sig", *options)
    assert result.code == 2 and cause in result.err
    assert os.listdir() == ["a.img"]


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("a.img", "the disk being read"),
        ("soft", "the disk being read"),
        ("hard", "the disk being read"),
        ("absent/../a.img", "the disk being read"),
        ("other.img", "not a signature file"),
        ("absent/../other.img", "not a signature file"),
        ("fifo", "not a regular file"),
        (".", "not a regular file"),
        ("", "will not write"),
        ("absent/a.sig", "no such file"),
    ],
)
def test_make_writes_over_no_image_by_any_name(output, cause):
    for name in ("a.img", "other.img"):
        Path(name).write_bytes(DATA)
    os.symlink("a.img", "soft")
    os.link("a.img", "hard")
    os.mkfifo("fifo")
    assert cause in refused("make", "a.img", "-o", output)
    assert all(Path(name).read_bytes() == DATA for name in ("a.img", "soft", "hard", "other.img"))
    assert len(os.listdir()) == 5


def test_a_write_that_fails_leaves_the_old_file_whole():
    old = Path(made("a", DATA)).read_bytes()
    result = scrubd(
        *("signatures", "make", "a.img", "-o", "a.sig", "--segment", "4KiB"),
        *("-c", FIXTURES / "scrubd.yaml"),
        env={"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert result.returncode == 1 and "cannot write a.sig: file too large" in result.stderr
    assert Path("a.sig").read_bytes() == old
    assert sorted(os.listdir()) == ["a.img", "a.sig"]
