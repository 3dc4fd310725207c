"""Turns the config file into settings, or into one line that says what is wrong with it."""

import dataclasses
import os
from typing import Any

from scrubd.config import values
from scrubd.config.settings import (
    DEFAULT_PATH,
    DISKS_MAX,
    Config,
    DiskRule,
    Policy,
    Setting,
    settings_of,
)
from scrubd.config.yamlfile import Node, parse_yaml, read_yaml
from scrubd.errors import ConfigError
from scrubd.units import format_size

_HOST = settings_of(Config)
_POLICY = settings_of(Policy)
_RULE_KEYS = ("match", "skip", "name")


def _homes() -> dict[str, str]:
    """Return where each key belongs, for those who put it at the wrong depth."""
    homes = dict.fromkeys(_RULE_KEYS, "in an entry of 'disks:'")
    homes |= dict.fromkeys(("model", "serial"), "under 'match:'")
    homes["disks"] = "at the top level"
    homes["policy"] = "at the top level (an entry of disks takes its keys directly)"
    for settings, home in ((_HOST, "at the top level"), (_POLICY, "under 'policy:'")):
        for setting in settings.values():
            section, _, key = setting.key.partition(".")
            homes[section] = home
            if key:
                homes[key] = f"under '{section}:'"
    return homes


_HOMES = _homes()


def load_config(path: str | None) -> Config:
    """Load `path`. Without one, load the default file, or the defaults if there is none."""
    if path == "":
        raise ConfigError("the name of the config file is empty; give -c a path, or leave it out")
    if path is None and not os.path.lexists(DEFAULT_PATH):
        return Config()
    return _config(read_yaml(path or DEFAULT_PATH))


def parse_config(data: bytes, path: str) -> Config:
    return _config(parse_yaml(data, path))


def _config(root: Node) -> Config:
    host, rest = _section(root, "the file", _HOST, ("policy", "disks"))
    policy = Policy()
    if "policy" in rest:
        overrides, _ = _section(rest["policy"], "policy", _POLICY)
        policy = _checked(policy, overrides, rest["policy"])
    entries = rest["disks"].items("disks") if "disks" in rest else []
    if len(entries) > DISKS_MAX:
        raise entries[DISKS_MAX].error(
            f"more than the limit of {DISKS_MAX:,} disks; match several with one glob"
        )
    rules = tuple(_rule(entry, policy) for entry in entries)
    return Config(**host, policy=policy, disks=rules, path=os.path.abspath(root.path))


def _section(
    node: Node, name: str, settings: dict[str, Setting], others: tuple[str, ...] = ()
) -> tuple[dict[str, Any], dict[str, Node]]:
    """Return the values that are set, by attribute, and the nodes of the `others` keys."""
    sections: dict[str, list[str]] = {}
    for setting in settings.values():
        section, _, key = setting.key.partition(".")
        sections.setdefault(section, []).extend([key] if key else [])
    nodes = node.keys(name, [*others, *sections], _HOMES)
    for section, keys in sections.items():
        if keys and section in nodes:
            inner = nodes[section].keys(section, keys, _HOMES)
            nodes |= {f"{section}.{key}": value for key, value in inner.items()}
    found = {
        attribute: setting.read(nodes[setting.key], setting.key)
        for attribute, setting in settings.items()
        if setting.key in nodes
    }
    return found, {key: nodes[key] for key in others if key in nodes}


def _checked(base: Policy, overrides: dict[str, Any], node: Node) -> Policy:
    policy = dataclasses.replace(base, **overrides)
    if policy.region_bytes % policy.segment_bytes:
        region = format_size(policy.region_bytes, binary=True)
        segment = format_size(policy.segment_bytes, binary=True)
        raise node.error(
            f"region ({region}) must be a multiple of segment ({segment}); change one of them"
        )
    return policy


def _rule(node: Node, policy: Policy) -> DiskRule:
    overrides, rest = _section(node, "an entry of disks", _POLICY, _RULE_KEYS)
    _checked(policy, overrides, node)
    if "match" not in rest:
        raise node.error("this entry of disks has no 'match:'; add a path, a model or a serial")
    match = rest["match"]
    if match.is_mapping:
        keys = match.keys("match", ("model", "serial"), _HOMES)
        patterns = {key: value.text(key).strip() for key, value in keys.items()}
    else:
        patterns = {"path": values.disk_path(match, "match")}
    if not patterns or not all(patterns.values()):
        raise match.error("match is empty; give a path, a model or a serial")
    return DiskRule(
        place=f"{node.path}:{node.line}",
        skip=values.switch(rest["skip"], "skip") if "skip" in rest else None,
        name=values.disk_name(rest["name"], "name") if "name" in rest else None,
        overrides=overrides,
        **patterns,
    )
