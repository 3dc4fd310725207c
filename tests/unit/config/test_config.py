"""What the keys of the config mean, and what is said of each mistake."""

import os

import pytest

from scrubd.config import load
from scrubd.config.load import load_config, parse_config
from scrubd.config.settings import Config
from scrubd.config.values import Address, Rate
from scrubd.core.errors import ConfigError

DAY = 86400


def parse(text, path="/etc/test.yaml"):
    return parse_config(text.encode(), path)


@pytest.mark.parametrize(
    ("line", "attribute", "value"),
    [
        ("discover: No", "discover", False),
        ("State-Dir: /srv/scrubd/", "state_dir", "/srv/scrubd"),
        ("state_dir: state", "state_dir", "/etc/state"),
        ('state_dir: " /srv "', "state_dir", "/srv"),
        ("state_dir: >\n  /srv\n", "state_dir", "/srv"),
        ('host_speed: "off"', "host_bytes_per_s", None),
        ("host_speed: 0,5 GB/s", "host_bytes_per_s", 5e8),
        ("max_wakes: 010", "max_wakes", 10),
        ("metrics: {listen: 9100}", "metrics_listen", Address("127.0.0.1", 9100)),
        ('metrics: {listen: ":9100"}', "metrics_listen", Address("0.0.0.0", 9100)),
        ('metrics: {listen: "[::1]:9100"}', "metrics_listen", Address("::1", 9100)),
        ("metrics: {listen: off}", "metrics_listen", None),
        ("metrics: {textfile: none}", "metrics_textfile", None),
        ("on_event: Disabled", "on_event", None),
        ("on_event: hooks/my hook", "on_event", ("/etc/hooks/my hook",)),
        ("on_event: [mail, -s, 007, no, a//b]", "on_event", ("mail", "-s", "007", "no", "a//b")),
    ],
)
def test_a_host_key_takes_effect(line, attribute, value):
    assert getattr(parse(line), attribute) == value


@pytest.mark.parametrize(
    ("line", "attribute", "value"),
    [
        ("order: Sequential", "order", "sequential"),
        ("segment: 2MB", "segment_bytes", 2 << 20),
        ("region: 1gb", "region_bytes", 1 << 30),
        ("rate: {normal: 10 days}", "rate_normal", Rate(pass_s=10 * DAY)),
        ("rate: {normal: 10 days}", "rate_young", Rate(pass_s=60 * DAY)),
        ("rate: {after_error: 3.6GB/h}", "rate_after_error", Rate(bytes_per_s=1e6)),
        ("first_pass: off", "first_pass_s", None),
        ("yearly_budget: 1TB", "yearly_budget_bytes", 10**12),
        ("idle_wait: 0ms", "idle_wait_s", 0),
        ("busy_share: 0%", "busy_share", 0),
        ("max_temperature: 50 °C", "max_temperature_celsius", 50),
        ("max_temperature: off", "max_temperature_celsius", None),
        ('sleeps: "yes"', "sleeps", True),
        ("sleeps: false", "sleeps", False),
        ("wake_after: never", "wake_after_s", None),
        ("smart_type: megaraid,0", "smart_type", "megaraid,0"),
        ("repair: auto", "repair", True),
        ("signatures: ON", "signatures", True),
    ],
)
def test_a_policy_key_takes_effect(line, attribute, value):
    assert getattr(parse(f"policy:\n  {line}").policy, attribute) == value


def test_a_rate_is_spread_over_the_allowed_hours_only_if_it_is_a_time():
    assert Rate(pass_s=100).speed_for(1000, 0.5) == 20
    assert Rate(bytes_per_s=7).speed_for(1000, 0.5) == 7


def test_an_entry_holds_only_the_keys_that_it_sets():
    first, second = parse(
        "disks:\n"
        "- {match: /dev/disk/by-id/ata-*, sleeps: auto, rate: {normal: 90d}}\n"
        "- {match: {model: WDC*, serial: x}, skip: yes}\n"
    ).disks
    assert (first.path, first.skip) == ("/dev/disk/by-id/ata-*", None)
    assert first.overrides == {"sleeps": None, "rate_normal": Rate(pass_s=90 * DAY)}
    assert (second.model, second.serial, second.skip) == ("WDC*", "x", True)
    assert second.place == "/etc/test.yaml:3"


@pytest.mark.parametrize("serial", ["0123", "0x5000c500a1b2", "1e3", "1.10", "2024-13-01", "NO"])
def test_an_unquoted_serial_stays_as_written(serial):
    assert parse(f"disks:\n- match:\n    serial: {serial}").disks[0].serial == serial


def test_entries_can_share_keys_through_an_anchor():
    rules = parse(
        "disks:\n- &a {match: /a, sleeps: yes, linger: 1s}\n- {<<: *a, match: /b, linger: 2s}"
    ).disks
    assert (rules[1].path, rules[1].overrides) == ("/b", {"sleeps": True, "linger_s": 2})


@pytest.mark.parametrize("name", ["sda.img", "*.img", "./sda"])
def test_a_relative_match_counts_from_the_folder_of_the_file(name):
    assert parse(f'disks: [{{match: "{name}"}}]').disks[0].path == os.path.normpath(f"/etc/{name}")


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("discovr: no", 1, "unknown key 'discovr' in the file; did you mean 'discover'?"),
        ("policy:\n  rate:\n    norml: 1d", 3, "did you mean 'normal'?"),
        ("policy:\n  zzz: 1", 2, "the nearest is"),
        ("\nsleeps: yes", 2, "'sleeps' belongs under 'policy:'"),
        ("slepes: yes", 1, "did you mean 'sleeps' (it belongs under 'policy:')?"),
        ("policy:\n  normal: 1d", 2, "'normal' belongs under 'rate:'"),
        ("policy:\n  discover: no", 2, "'discover' belongs at the top level"),
        ("policy:\n  rate.normal: 1d", 2, "write 'normal:' under 'rate:'"),
        ("disks:\n- serial: x", 2, "'serial' belongs under 'match:'"),
        ("disks:\n- match: /a\n  policy: {}", 3, "an entry of disks takes its keys directly"),
        ("discover: no\n\nDiscover: no", 3, "repeated from line 1"),
        ("policy:\n  rate: {normal: 1d, normal: 2d}", 2, "'normal' is repeated"),
        ("policy:\n  rate: 30d", 2, "rate takes keys"),
        ("policy:\n  rate:\n    normal: 30", 3, "rate.normal: '30' needs a unit"),
        ("policy:\n  rate: {normal: 0d}", 2, "more than zero"),
        ("policy:\n  rate: {normal: 0MB/s}", 2, "more than zero"),
        ("policy:\n  rate: {normal: 20MB}", 2, "a speed like 20MB/s"),
        ("policy:\n  rate: {normal:30d}", 2, "a colon and a space"),
        ("policy:\n  segment: 1000B", 2, "4KiB or a multiple"),
        ("policy:\n  segment: 1GiB", 2, "256MiB or less"),
        ("policy:\n  segment: 3MiB", 2, "region (128 MiB) must be a multiple of segment (3 MiB)"),
        ("disks:\n- match: /a\n  region: 4KiB", 2, "must be a multiple of segment"),
        ("policy:\n  hours: 22:00", 2, "'22:00' is not a range"),
        ("policy:\n  hours: []", 2, "allows no time"),
        ("policy:\n  hours:\n  - Sat\n  - Fun", 4, "'fun' is not a day"),
        ("policy:\n  hours: [Sat,Sun 01:00-05:00]", 2, "put quotes round each window"),
        ("policy:\n  max_temperature: 131F", 2, "degrees Celsius"),
        ("policy:\n  smart_type: --smart=off", 2, "device type"),
        ("policy:\n  smart_type: none", 2, "smart_every: off"),
        ("policy:\n  repair: on", 2, "not one of off, auto"),
        ("policy:\n  give_up_after: 0", 2, "whole number"),
        ("policy:\n  order:", 2, "order has no value"),
        ("discover: maybe", 1, "neither on nor off"),
        ("discover: [yes]", 1, "takes one value"),
        ("metrics:\n  listen: localhost:99999", 2, "an address like"),
        ("metrics:\n  textfile: on", 2, "not a path"),
        ('state_dir: "/a\\0"', 1, "NUL"),
        (f"socket: /{'s' * 107}", 1, "107 bytes"),
        ("on_event: yes", 1, "needs a command"),
        ("disks:\n  match: /dev/sda", 2, "start each item with '- '"),
        ("disks:\n- /dev/sda", 2, "such as 'match:'"),
        ("disks:\n- sleeps: yes", 2, "no 'match:'"),
        ("disks:\n- match: {}", 2, "match is empty"),
        ("disks:\n- match: *WDC", 2, "quotes round a glob"),
        ('disks:\n- match: "*"', 2, "would look in the config's folder"),
        ("disks:\n- match: sda\n  skip: true", 2, "/dev/sda"),
        ("disks:\n- match: nvme0n1", 2, "/dev/nvme0n1"),
        ("discover:false", 1, "a colon and a space"),
        ("discover = false", 1, "a colon and a space"),
        ("policy:\n  order: sequential\n segment: 1M", 3, "not valid YAML"),
        ('state_dir: "/a\nsocket: /b\n', 2, "from line 1"),
        ("```yaml\ndiscover: no\n```", 1, "remove the lines of ```"),
        ("discover: no\n---\nmax_wakes: 1", 3, "second document"),
        ("discover: !!python/name:os.system ''", 1, "tag"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(text, line, cause):
    with pytest.raises(ConfigError) as caught:
        parse(text)
    assert caught.value.message.startswith(f"/etc/test.yaml:{line}: ")
    assert cause in caught.value.message


@pytest.mark.parametrize("text", ["22:00-06:00", "[Sat, Sun]", "[Sat, Sun 01:00-05:00]"])
def test_hours_need_no_quotes_where_the_meaning_is_plain(text):
    assert 0.1 < parse(f"policy:\n  hours: {text}").policy.hours.share < 0.4


def test_only_the_default_file_may_be_absent(tmp_path, monkeypatch):
    default = str(tmp_path / "scrubd.yaml")
    monkeypatch.setattr(load, "DEFAULT_PATH", default)
    assert load_config(None) == Config()
    with pytest.raises(ConfigError, match="no such file"):
        load_config(default)
    os.symlink("gone", default)
    with pytest.raises(ConfigError, match="no such file"):
        load_config(None)
    (tmp_path / "gone").write_text("max_wakes: 9")
    assert load_config(None).max_wakes == 9
    # As from `-c "$UNSET"`, which must not fall back on settings that scrub every disk.
    with pytest.raises(ConfigError, match="empty"):
        load_config("")
