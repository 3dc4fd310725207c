"""What there is to say about a valid config: the settings in force, and likely mistakes."""

import dataclasses
import shutil
from collections.abc import Iterator, Mapping
from typing import Any

from scrubd.config.hours import Hours
from scrubd.config.load import misnamed
from scrubd.config.notify import Heartbeat, Notify
from scrubd.config.settings import Config, DiskRule, Policy, settings_of
from scrubd.config.values import Address, Rate, TlsFiles
from scrubd.core.text import quoted, without_secrets

_PARITY_READS = "`read_with: verify` has no effect, since parity needs the data; remove one of them"


def settings_in_force(config: Config) -> dict[str, Any]:
    """Return the settings as JSON data, under the file's own keys, in bytes and seconds."""
    return _nested(Config, vars(config)) | {
        "policy": _nested(Policy, vars(config.policy)),
        "disks": [_entry(rule) for rule in config.disks],
    }


def config_warnings(config: Config) -> list[str]:
    """Return what is valid, but will not do what its writer is likely to want."""
    warnings = [
        f"{quoted(file, 200)} is not read; give it a name that ends in .yaml"
        for file in (misnamed(config.path) if config.path else ())
    ]
    if config.on_event and not shutil.which(program := config.on_event[0]):
        way_out = (
            "it runs without a shell, so write a command with arguments as a list of words"
            if " " in program
            else "check the path and its permissions"
        )
        warnings.append(f"on_event: cannot execute {quoted(program, 200)}; {way_out}")
    if config.metrics_textfile and not config.metrics_textfile.endswith(".prom"):
        warnings.append("metrics.textfile: node_exporter reads only names that end in .prom")
    if not config.discover and all(rule.skip for rule in config.disks):
        warnings.append("no disk will be scrubbed: discover is off, and disks adds none")
    if _is_ever_on(config, "self_test_s") and not _is_ever_on(config, "smart_every_s"):
        warnings.append("self_test: none will be started while smart_every is off; turn that on")
    return warnings + list(_overruled_by_parity(config))


def _overruled_by_parity(config: Config) -> Iterator[str]:
    """The packaged file says `signatures: off` under policy, so that is no sign of a mistake."""
    if config.policy.parity and config.policy.read_with == "verify":
        yield f"policy: {_PARITY_READS}"
    for rule in config.disks:
        policy, keys = config.policy.overridden(rule.overrides), rule.overrides.keys()
        if policy.parity and policy.read_with == "verify" and keys & {"parity", "read_with"}:
            yield f"{rule.place}: {_PARITY_READS}"
        if policy.parity and rule.overrides.get("signatures") is False:
            yield f"{rule.place}: signatures stay on, since parity needs them; add `parity: off`"


def _is_ever_on(config: Config, attribute: str) -> bool:
    policies = (vars(config.policy), *(rule.overrides for rule in config.disks))
    return any(policy.get(attribute) for policy in policies)


def _entry(rule: DiskRule) -> dict[str, Any]:
    match = rule.path or rule.criteria
    skip = {} if rule.skip is None else {"skip": rule.skip}
    name = {"name": rule.name} if rule.name else {}
    return {"match": match} | name | skip | _nested(Policy, rule.overrides)


def _nested(group: type[Config | Policy], values: Mapping[str, Any]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for attribute, setting in settings_of(group).items():
        if attribute in values:
            section, _, key = setting.key.rpartition(".")
            home = document.setdefault(section, {}) if section else document
            home[key] = _plain(setting.key, values[attribute])
    return document


def _plain(key: str, value: Any) -> Any:
    match value:
        case None if key in ("sleeps", "smart_type"):
            return "auto"
        case bool() if key == "repair":
            return "auto" if value else None
        case Rate():
            return {unit: _plain(key, n) for unit, n in dataclasses.asdict(value).items()}
        case Hours():
            return "always" if value.share == 1 else list(value.written)
        case TlsFiles():
            return dataclasses.asdict(value)
        case Notify():
            return value.path or [without_secrets(url) for url in value.urls]
        case Heartbeat():
            return value.path or without_secrets(value.url or "")
        case tuple() if key == "on_event":
            return [without_secrets(word) for word in value]
        case Address():
            return str(value)
        case float() if value.is_integer():
            return int(value)
    return value
