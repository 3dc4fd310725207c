"""`scrubd risk` as a user runs it."""

import json
import sys

import pytest
from matplotlib.figure import Figure

from scrubd.cli import main
from scrubd.models.commands.text import chance, figure_text, odds
from scrubd.models.risk.host import HostDisk
from scrubd.models.risk.plots import plot_host
from scrubd.models.weibull import Life
from scrubd.policy.health.verdict import Health
from tests.rigs.needs import REPOSITORY

EXAMPLE = str(REPOSITORY / "docs/examples/layout.yaml")
STRIPE = ["stripe", "--drives", "4", "--parity", "1", "--afr", "1%"]
REBUILD = ["rebuild", "--drives", "14", "--size", "250GB", "--ure", "1e-14"]
SURVIVAL = ["survival", EXAMPLE]


@pytest.fixture
def risk(capsys, monkeypatch):
    """Run the command, and return its output, or its error if `code` is not 0."""

    def risk(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["scrubd", "risk", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main.main()
        output, error = capsys.readouterr()
        assert ended.value.code == code, error
        assert not (output if code else error)
        return error if code else json.loads(output) if "--json" in arguments else output

    return risk


@pytest.mark.parametrize(
    ("arguments", "key", "value"),
    [
        (STRIPE, "probability", 5.92e-4),
        ([*STRIPE, "--predicted", "50%"], "probability", 1.49e-4),
        ([*STRIPE, "--replace-in", "1 day"], "probability", 3.32e-6),
        (["stripe", "--drives", "4", "--mtbf", "876000h"], "probability", 5.92e-4),
        ([*STRIPE, "--replace-in", "never"], "probability", 5.92e-4),
        ([*SURVIVAL, "--replace-in", "now"], "replace_in_hours", 0),
        (REBUILD, "probability", 0.229),
        ([*REBUILD, "--parity", "2"], "expected_errors", 0.24),
        (SURVIVAL, "loss", 0.0574),
        ([*SURVIVAL, "--horizon", "1y"], "loss", 0.00175),
    ],
)
def test_json_is_asked_for_before_or_after_the_subcommand(risk, arguments, key, value):
    document = risk(*arguments, "--json")
    assert document[key] == pytest.approx(value, rel=0.003)
    assert risk("--json", *arguments) == document


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        (STRIPE, ["0.0592% 1 in 1,690", "no failed drive is replaced for a whole year"]),
        (REBUILD, ["0.260 22.9%", "13 drives (3.25 TB)", "taken to be independent"]),
        (SURVIVAL, ["5y 94.3% 5.74%", "missed after 2.2", "sda 4y, warning 3.69%", "is repaired"]),
    ],
)
def test_each_table_fits_80_columns_says_what_it_assumes_and_has_a_plot(
    risk, tmp_path, arguments, phrases
):
    text = risk("--plot", tmp_path / "plot.png", *arguments)
    assert max(map(len, text.splitlines())) <= 80
    assert [phrase for phrase in phrases if phrase not in " ".join(text.split())] == []
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "rate", ["1E-14", "10^-14", "1 in 10^14", "<1 in 1e14", "1/1e14", "1,0e-14"]
)
def test_an_error_rate_is_read_as_datasheets_print_it(risk, rate):
    assert risk(*REBUILD, "--ure", rate, "--json")["ure"] == pytest.approx(1e-14, abs=0, rel=1e-9)


@pytest.mark.parametrize("mtbf", ["1.2e6h", "1,200,000 hours", "1200000 H"])
def test_an_mtbf_is_read_as_datasheets_print_it(risk, mtbf):
    assert risk("stripe", "--drives", 4, "--mtbf", mtbf, "--json")["afr"] == pytest.approx(0.0073)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([*STRIPE, "--parity", "4"], 2, "leaves none of --drives 4 for data"),
        ([*STRIPE, "--afr", "0.01"], 2, "needs a percent sign"),
        ([*STRIPE, "--mtbf", "100y"], 2, "give only one"),
        (["stripe", "--drives", "4", "--mtbf", "100d"], 2, "over a year"),
        (["stripe", "--drives", "4", "--mtbf", "1200000"], 2, "like 1200000h"),
        (["stripe", "--drives", "1025"], 2, "1024"),
        ([*REBUILD, "--size", "250"], 2, "like 20TB"),
        *(([*REBUILD, "--ure", r], 2, "like 1e-14") for r in ("1e14", "nan", "inf", "1/0", "")),
        ([*SURVIVAL, "--replace-in", "5y"], 2, "not before the horizon"),
        (["survival", "no-such.yaml"], 78, "cannot read no-such.yaml"),
        ([*STRIPE, "-c", "no-such.yaml"], 78, "cannot read no-such.yaml"),
        (["-c", "no-such.yaml", *STRIPE], 78, "cannot read no-such.yaml"),
        ([*STRIPE, "--plot", "plot.txt"], 2, "end its name in .png"),
    ],
)
def test_bad_input_is_refused_with_the_way_out(risk, arguments, code, message):
    assert message in risk(*arguments, code=code)


def test_without_numpy_it_says_how_to_install_it(risk, monkeypatch):
    monkeypatch.setitem(sys.modules, "numpy", None)
    assert "python3-numpy" in risk(*STRIPE, code=1)


def test_a_negligible_chance_is_not_drawn_as_a_full_bar(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda picture, *_, **__: drawn.extend(picture.axes))
    just_read = HostDisk("id", "/dev/sda", 100, Health(), warnings=(), unread_h=0.01)
    plot_host([just_read], Life(), 8760, str(tmp_path / "host.png"))
    assert drawn[1].patches[0].get_width() < 0.01 * drawn[1].get_xlim()[1]


def test_like_disks_are_one_choice_of_replacement(risk):
    assert risk(*SURVIVAL).count("newer (1 of 2)") == 1


def test_a_later_replacement_helps_less(risk):
    now, later = (risk(*SURVIVAL, "--json", "--replace-in", t) for t in ("0s", "3y"))
    assert now["replacements"][0]["loss"] < later["replacements"][0]["loss"] < now["loss"]


@pytest.mark.filterwarnings("error")
def test_names_stay_text_in_the_table_and_the_plot(risk, tmp_path):
    layout = tmp_path / "layout.yaml"
    layout.write_text(r'sites: [{systems: [{disks: [{name: "$\\x$[b]\e\u76e4", age: 9y}]}]}]')
    assert "$\\x$[b]\\x1b\u76e4" in risk("survival", layout, "--plot", tmp_path / "plot.png")


@pytest.mark.parametrize(("redundancy", "loss"), [("mirror", "nearly 0%"), (0, "over 99.9%")])
def test_the_largest_layout_is_never_called_certain(risk, tmp_path, redundancy, loss):
    layout = tmp_path / "layout.yaml"
    layout.write_text(f"sites: [{{systems: [{{redundancy: {redundancy}, disks: [count: 1024]}}]}}]")
    assert loss in risk("survival", layout)


def test_chances_keep_three_digits_at_any_size():
    assert [chance(p) for p in (0.229, 5e-7, 5e-20)] == ["22.9%", "0.0000500%", "5e-18%"]
    assert [odds(p) for p in (0, 1e-6, 0.9)] == ["-", "1 in 1,000,000", "-"]
    assert [figure_text(value) for value in (0, 9.999, 1234)] == ["0", "10.0", "1,230"]
