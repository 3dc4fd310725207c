"""The layout file: what it means, the forms that it may take, and how it is refused."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.config.yamlfile import parse_yaml
from scrubd.core.errors import ConfigError
from scrubd.models.risk.layout import layout_of
from scrubd.models.risk.survival import replacements
from scrubd.models.weibull import YEAR_H, Life
from tests.rigs.needs import REPOSITORY

EXAMPLE = (REPOSITORY / "docs/examples/layout.yaml").read_text()


def load(text, encoding="utf-8"):
    return layout_of(parse_yaml(text.encode(encoding), "layout.yaml"))


def test_the_example_means_what_it_says():
    layout = load(EXAMPLE)
    office, home = layout.sites
    nas = office.systems[0]
    assert (layout.horizon_h, layout.target) == (5 * YEAR_H, 0.99)
    assert [(disk.name, disk.age_h, disk.warned, disk.batch.name) for disk in layout.disks] == [
        ("sda", 35040, True, "nas-8tb"),
        ("sdb", 35040, False, "nas-8tb"),
        ("newer", 12960, False, "nas-8tb"),
        ("newer", 12960, False, "nas-8tb"),
        ("usb", 52560, False, "portable"),
    ]
    assert (nas.parity, home.systems[0].parity) == (1, 0)
    assert [1 / place.events_per_h / YEAR_H for place in (office, nas, home)] == pytest.approx(
        [100, 50, 200]
    )
    assert round(layout.batches[0].life.scale_h) == 423_549
    assert layout.batches[1].life.failure(YEAR_H) == pytest.approx(0.03)


def test_the_smallest_layout_is_one_new_disk_on_the_papers_curve():
    layout = load("sites: [{systems: [{disks: [{}]}]}]")
    assert [(d.name, d.age_h, d.batch.life) for d in layout.disks] == [("disk 1", 0, Life())]
    assert layout.horizon_h == 5 * YEAR_H


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(encoding):
    assert load(EXAMPLE.replace("\n", "\r\n"), encoding) == load(EXAMPLE)


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("smart_warning: yes", 'SMART-Warning: "True"'),
        ("raid5", "RAID-5"),
        ("raid5", "1"),
        ("5y", "5 Years"),
        ("99%", "99,0 %"),
        ("batch: portable", "batch: Portable"),
        ("[8000h, 15000h]", "[{age: 8000 hours}, {age: 625d, count: 1}]"),
    ],
)
def test_other_spellings_read_the_same(usual, other):
    assert usual in EXAMPLE
    assert load(EXAMPLE.replace(usual, other)) == load(EXAMPLE)


@pytest.mark.parametrize(("word", "parity"), [("mirror", 3), ("raid6", 2), ("none", 0), ("3", 3)])
def test_redundancy_becomes_the_number_of_disks_that_may_fail(word, parity):
    assert load(EXAMPLE.replace("raid5", word)).sites[0].systems[0].parity == parity


@pytest.mark.parametrize("number", [5, 6, 10])
def test_a_number_that_is_also_a_raid_level_must_say_which_it_means(number):
    text = "sites: [{systems: [{redundancy: %s, disks: [{count: 12}]}]}]"
    with pytest.raises(ConfigError, match=f"write '{number} disks'"):
        load(text % number)
    assert load(text % f"{number} disks").sites[0].systems[0].parity == number


def test_events_add_up_and_may_be_rarer_than_a_thousand_years():
    text = EXAMPLE.replace("every: 200y}", "every: 10000 years}\n      - every: 2500y")
    assert 1 / load(text).sites[1].events_per_h == pytest.approx(2000 * YEAR_H)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("horizon", "horizn", "did you mean 'horizon'"),
        ("redundancy: raid5", "parity: 1", "under the name 'redundancy'"),
        ("target: 99%", "disks: []", "belongs in an entry of 'systems:'"),
        ("target: 99%", "horizon: 2y", "repeated from line 2"),
        ("5y", "5", "needs a unit, like 5h or 5y"),
        ("age: 6y", "age: 17520", "needs a unit, like 17520h"),
        ("5y", "60m", "mo is months"),
        ("18 months", "18m", "write 18mo for months"),
        ("age: 6y", "age: -6y", "not a duration"),
        ("99%", "0.99", "needs a percent sign"),
        ("99%", "100%", "between 0% and 100%"),
        ("afr: 3%", "afr: 0%", "from 0.001% to 99%"),
        ("afr: 3%", "shape: 0", "from 0.1 to 10"),
        ("afr: 3%", "prior_weight: 0.5", "from 1 to"),
        ("name: portable", "scale: 1y", "keep only one"),
        ("afr: 3%", "failed_at: 1y", "add the ages of the working disks"),
        ("{age: 2y, count: 98}", "{count: 98}", "has no 'age:'"),
        ("[8000h, 15000h]", "[8,000h]", "needs a unit"),
        ("raid5", "raid10", "nor one of mirror"),
        ("raid5", "4", "has only 4"),
        ("count: 2}", "count: 0}", "not a whole number"),
        ("count: 2}", "count: 999999999}", "limit of 1,024 disks"),
        ("name: sdb", "name: SDA", "repeated from line"),
        ("name: sdb", "name: ''", "1 to 100 characters"),
        ("batch: portable", "batch: red", "not the name of an entry of 'batches:'"),
        (", every: 200y", "", "has no 'every:'"),
        ("every: 200y", "every: 0000y", "at least 1d"),
        ("{name: sdb, age: 4y}", "", "is empty"),
        ("smart_warning: yes", "smart_warning: maybe", "neither on nor off"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cause(right, wrong, message):
    line = EXAMPLE[: EXAMPLE.index(right)].count("\n") + 1
    with pytest.raises(ConfigError, match=f"^layout.yaml:{line}: .*{re.escape(message)}"):
        load(EXAMPLE.replace(right, wrong, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "list at least one site"),
        ("sites: [{name: a}]", "list at least one system"),
        ("sites: [{systems: [{disks: []}]}]", "list at least one disk"),
        ("sites: [{systems: [{disks: [{count: 2}]}]}]", "2 disks and no 'redundancy:'"),
        ("sites: [{systems: [{redundancy: mirror, disks: [{}]}]}]", "has only 1"),
    ],
)
def test_nothing_that_is_missing_is_guessed(text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


TOKENS = re.split(r"([\w%.-]+)", EXAMPLE.split("\n", 1)[1])
ODD_WORDS = (
    "0", "1", "1d", "1ms", "1000y", "999999999y", "999999999", "1000", "0.001%", "99%", "nan",
    "1e999", "~", "[]", "{}", "*a", "shape", "scale", "failed", "count", "mirror", "new", "\u0663",
)  # fmt: skip


@given(
    st.dictionaries(
        st.sampled_from(range(1, len(TOKENS), 2)),
        st.sampled_from(ODD_WORDS) | st.sampled_from(TOKENS) | st.text(max_size=4),
        max_size=3,
    )
)
def test_any_edit_gives_a_probability_or_a_refusal_with_a_line(edits):
    try:
        layout = load("".join(edits.get(i, token) for i, token in enumerate(TOKENS)))
    except ConfigError as error:
        assert re.match(r"layout\.yaml:\d+: ", error.message)
    else:
        loss = layout.loss(layout.horizon_h)
        assert 0 <= loss <= 1
        assert all(0 <= swap.loss < loss for swap in replacements(layout))
