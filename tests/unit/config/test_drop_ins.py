"""The files X.d/*.yaml beside X.yaml."""

import json

import pytest
from click.testing import CliRunner

from scrubd.cli.check_config import command
from scrubd.config import load
from scrubd.config.load import load_config
from scrubd.config.report import config_warnings
from scrubd.core.errors import ConfigError
from scrubd.core.units import DAY_S, MIB


@pytest.fixture
def write(tmp_path):
    (tmp_path / "x.d").mkdir()

    def write(main=None, **drop_ins):
        if main is not None:
            (tmp_path / "x.yaml").write_text(main)
        for name, text in drop_ins.items():
            (tmp_path / "x.d" / f"{name}.yaml").write_text(text)
        return str(tmp_path / "x.yaml")

    return write


def test_later_files_win_key_by_key_and_add_their_disks(write):
    path = write(
        "max_wakes: 1\npolicy: {rate: {normal: 1d, young: 2d}}\ndisks: [{match: /main}]",
        b="max_wakes: 3\npolicy: {rate: {normal: 3d}}\ndisks: [{match: /b}]",
        a="max_wakes: 2\ndiscover: no\ndisks: [{match: /a}]",
        c="# nothing yet",
    )
    config = load_config(path)
    rates = config.policy.rate_normal.pass_s / DAY_S, config.policy.rate_young.pass_s / DAY_S
    assert (config.max_wakes, config.discover, rates) == (3, False, (3, 2))
    assert [rule.path for rule in config.disks] == ["/main", "/a", "/b"]


def test_drop_ins_need_no_main_file(write, monkeypatch):
    with pytest.raises(ConfigError, match=r"cannot read .*x\.yaml"):
        load_config(write())
    path = write(a="max_wakes: 2")
    monkeypatch.setattr(load, "DEFAULT_PATH", path)
    assert load_config(path).max_wakes == load_config(None).max_wakes == 2


@pytest.mark.parametrize(
    "text", ["#\nmax_wake: 2", "#\npolicy: {segment: 3MiB}", "disks:\n- skip: yes", "#\na: ]"]
)
def test_a_mistake_names_its_drop_in_and_line(write, text):
    with pytest.raises(ConfigError, match=r"x\.d/a\.yaml:2: "):
        load_config(write("max_wakes: 1", a=text, b="policy: {linger: 1m}"))


def test_segment_and_region_are_checked_once_all_files_are_read(write):
    path = write("policy: {segment: 3MiB}", a="policy: {region: 6MiB}")
    assert load_config(path).policy.region_bytes == 6 * MIB


def test_other_files_are_not_read_and_a_misnamed_one_draws_a_warning(write, tmp_path):
    for name in (".#a.yaml", "a.yaml~", "a.yaml.dpkg-old", "b.yml"):
        (tmp_path / "x.d" / name).write_text("nonsense")
    [warning] = config_warnings(load_config(write("")))
    assert "b.yml' is not read" in warning


def test_check_config_lists_the_files(write, tmp_path):
    path = write("", b="", a="")
    files = [path, f"{tmp_path}/x.d/a.yaml", f"{tmp_path}/x.d/b.yaml"]
    assert CliRunner().invoke(command, ["-c", path]).output.split()[-3:] == files
    assert json.loads(CliRunner().invoke(command, ["-c", path, "--json"]).output)["files"] == files
