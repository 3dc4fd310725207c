"""A plan goes by file, and fits a screen however many places it has."""

import pytest

from scrubd.cli.results import show
from scrubd.core.ranges import Extent
from scrubd.stack.plan import Result


def shown(files, message_of):
    names = [(Extent(n * 4096, (n + 1) * 4096), f"/photos/{n:04}\n.jpg") for n in range(files)]
    results = [
        Result(Extent(at, at + 512), "unreadable" if n % 3 else "planned", message_of(n), "next")
        for n, (extent, _) in enumerate(names)
        for at in (extent.start, extent.start + 1024)
    ]
    lines = []
    show(results, lines.append, names, 22)
    return lines


def test_a_few_files_are_all_named_once_and_what_is_left_comes_last():
    lines = shown(12, lambda n: "a cause")
    named = [line for line in lines if "/photos/" in line]
    assert sorted(named) == [f"    - /photos/{n:04}\\n.jpg" for n in range(12)]
    assert (lines[0].endswith("planned"), lines[-1].strip()) == (True, "next")


@pytest.mark.parametrize("causes", [1, 5, 3000])
def test_thousands_fit_and_the_cut_is_told(causes):
    lines = shown(3000, lambda n: f"cause {n % causes}")
    assert (len(lines) <= 22, "--json" in lines[0]) == (True, True), lines
    counts = [line.split(" in ")[1].split()[0] for line in lines if " places from " in line]
    assert sum(int(count.replace(",", "")) for count in counts) == 6000


def test_what_is_cut_keeps_a_way_on():
    lines = shown(3000, lambda n: f"cause {n}")
    assert ("run this again" in lines[-2], lines[-1].strip()) == (True, "next"), lines


@pytest.mark.parametrize(("files", "listed"), [(12, 12), (300, 12)])
def test_files_that_each_have_a_command_get_them_under_one_message(files, listed):
    names = [(Extent(n * 512, (n + 1) * 512), f"/usb/{n:03}.jpg") for n in range(files)]
    results = [Result(at, "unreadable", "copy it", f"cp /backup{to} {to}") for at, to in names]
    lines = []
    show(results, lines.append, names, 22)
    assert (len(lines) <= 22, sum(line.split()[0] == "cp" for line in lines)) == (True, listed)
    assert ("288 more" in lines[-1]) == (files > listed)


def test_the_place_of_one_file_leads_with_its_name():
    assert shown(1, lambda n: "a cause")[:2] == [
        "  /photos/0000\\n.jpg, 1 KiB in 2 places from byte 0: planned",
        "    a cause",
    ]
