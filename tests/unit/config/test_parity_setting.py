"""The setting `parity`, and what it does to the settings beside it."""

import os

import pytest

from scrubd.config.load import parse_config
from scrubd.config.report import config_warnings, settings_in_force
from scrubd.core.errors import ConfigError
from scrubd.linux.discovery.rules import policy_from


def config_of(text):
    return parse_config(text.encode(), "/etc/scrubd.yaml")


@pytest.mark.parametrize(
    ("written", "folder"),
    [
        *[(word, "/var/lib/scrubd") for word in ("on", "yes", "true", "True", '"ON"')],
        *[(word, None) for word in ("off", "no", "false", "never")],
        ("/mnt/My Parity/", "/mnt/My Parity"),
        ("../srv/parity", "/srv/parity"),
        ("~/parity", os.path.expanduser("~/parity")),
    ],
)
def test_parity_is_a_switch_or_a_folder_and_implies_signatures(written, folder):
    config = config_of(f"policy:\n  signatures: off\n  parity: {written}")
    assert config.policy.parity_folder(config.state_dir) == folder
    assert settings_in_force(config)["policy"]["signatures"] is bool(folder)
    assert not config_warnings(config)


@pytest.mark.parametrize(
    "written", ["~", "", "onn", "auto", "1%", "~nobody-at-all/x", "$HOME/x", "smb://nas/x", '""']
)
def test_what_is_no_folder_is_not_taken_for_one_beside_the_config(written):
    with pytest.raises(ConfigError, match=r"yaml:2: parity.*write on, off, or the whole path"):
        config_of(f"policy:\n  parity: {written}")


def test_a_device_is_refused():
    with pytest.raises(ConfigError, match="mount it"):
        config_of("policy: {parity: /dev/sdz1}")


@pytest.mark.parametrize(
    ("policy", "entries", "signed"),
    [
        ("parity: on", ["parity: off"], False),
        ("parity: on", ["parity: off, signatures: on"], True),
        ("parity: on, signatures: on", ["parity: off"], True),
        ("parity: off", ["parity: on", "signatures: off"], True),
        ("parity: off", ["parity: on", "parity: off"], False),
    ],
)
def test_signatures_that_parity_implied_end_with_it(policy, entries, signed):
    disks = ", ".join(f"{{match: /x, {entry}}}" for entry in entries)
    config = config_of(f"policy: {{{policy}}}\ndisks: [{disks}]")
    assert policy_from(config, config.disks).signatures is signed


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("policy: {parity: on, read_with: verify}", "policy: `read_with: verify` has no effect"),
        ("policy: {read_with: verify}\ndisks: [{match: /x, parity: on}]", "yaml:2: `read_with"),
        ("policy: {parity: on}\ndisks: [{match: /x, signatures: off}]", "signatures stay on"),
    ],
)
def test_what_parity_overrules_is_warned_of(text, warning):
    (told,) = config_warnings(config_of(text))
    assert warning in told
