"""Reads the layout file of `scrubd risk survival`, or says in one line what is wrong with it."""

import re
from collections.abc import Callable, Iterator
from itertools import starmap
from typing import TypeVar

from scrubd.config import values
from scrubd.config.settings import DISKS_MAX
from scrubd.config.yamlfile import Node
from scrubd.core import units
from scrubd.core.text import counted, quoted
from scrubd.models.risk.survival import (
    PAPER_BATCH,
    LayoutDisk,
    ProductionBatch,
    Site,
    StorageLayout,
    System,
)
from scrubd.models.weibull import (
    Life,
    LifeRecord,
    fit,
    parse_afr,
    parse_hours,
    parse_mean_h,
    parse_span_h,
)

T = TypeVar("T")
Keys = dict[str, Node]

NAME_LENGTH_MAX = 100
_KEYS = {
    "the file": ("sites", "batches", "horizon", "target"),
    "batches": ("name", "afr", "scale", "shape", "failed_at", "alive_at", "prior_weight"),
    "sites": ("name", "systems", "events"),
    "systems": ("name", "disks", "redundancy", "events"),
    "disks": ("name", "age", "count", "batch", "smart_warning", "failed"),
    "events": ("name", "every"),
}
# Where each key belongs, for those who put it at the wrong depth.
_HOMES = {
    key: "at the top level" if section == "the file" else f"in an entry of '{section}:'"
    for section, keys in reversed(_KEYS.items())
    for key in keys
    if key != "name"
} | {"parity": "in an entry of 'systems:', under the name 'redundancy'"}
_PARITY_OF_LEVEL = {
    "none": 0, "raid0": 0, "raid4": 1, "raid5": 1, "raid6": 2,
    "raidz": 1, "raidz1": 1, "raidz2": 2, "raidz3": 3,
}  # fmt: skip


def layout_of(root: Node) -> StorageLayout:
    keys = root.keys("the file", _KEYS["the file"], _HOMES)
    batches = [_batch(name, inner) for name, inner, _ in _entries(keys, "batches", "batch")]
    batches = batches or [PAPER_BATCH]
    return StorageLayout(
        sites=tuple(starmap(_SiteReader(batches).site, _entries(keys, "sites", "site", root))),
        horizon_h=_optional(keys, "horizon", parse_span_h, StorageLayout.horizon_h),
        target=_optional(keys, "target", _target, None),
        batches=tuple(batches),
    )


def _optional(keys: Keys, key: str, parser: Callable[[str], T], default: T) -> T:
    return keys[key].parse(key, parser) if key in keys else default


def _entries(
    keys: Keys, section: str, noun: str, needed_by: Node | None = None
) -> Iterator[tuple[str, Keys, Node]]:
    """Yield the name, keys and node of each entry in a list. One without a name gets a number."""
    nodes = keys[section].items(section) if section in keys else []
    if needed_by and not nodes:
        raise keys.get(section, needed_by).error(
            f"'{section}:' is missing or empty here; list at least one {noun} under it"
        )
    lines: dict[str, int] = {}
    for number, node in enumerate(nodes, 1):
        if node.value is None:
            raise node.error(f"this entry of {section} is empty; fill it in, or remove the line")
        inner = node.keys(f"an entry of {section}", _KEYS[section], _HOMES)
        name = _optional(inner, "name", _name, f"{noun} {number}")
        if name.casefold() in lines:
            raise node.error(
                f"the {noun} {quoted(name)} is repeated from line {lines[name.casefold()]}; "
                "give each its own name"
            )
        lines[name.casefold()] = node.line
        yield name, inner, node


class _SiteReader:
    """Reads sites, and counts their disks as it goes, so that it stops at the limit."""

    def __init__(self, batches: list[ProductionBatch]) -> None:
        self._batches = {batch.name.casefold(): batch for batch in batches}
        self._first_batch = batches[0]
        self._disks = 0

    def site(self, name: str, keys: Keys, node: Node) -> Site:
        systems = (self._system(*entry) for entry in _entries(keys, "systems", "system", node))
        return Site(name, tuple(systems), _events_per_h(keys))

    def _system(self, name: str, keys: Keys, node: Node) -> System:
        entries = _entries(keys, "disks", "disk", node)
        disks = tuple(disk for entry in entries for disk in self._like_disks(*entry))
        if len(disks) > 1 and "redundancy" not in keys:
            raise node.error(
                f"the system {quoted(name)} has {len(disks)} disks and no 'redundancy:'; "
                "add how many of them may fail, or mirror, raid5 or raid6"
            )
        parity = _optional(keys, "redundancy", lambda text: _parity(text, len(disks)), 0)
        return System(name, disks, parity, _events_per_h(keys))

    def _like_disks(self, name: str, keys: Keys, node: Node) -> list[LayoutDisk]:
        count = _count(keys)
        self._disks += count
        if self._disks > DISKS_MAX:
            raise node.error(
                f"more than the limit of {DISKS_MAX:,} disks; list only those that hold the data"
            )
        disk = LayoutDisk(
            name,
            age_h=_optional(keys, "age", _age_h, 0.0),
            batch=_optional(keys, "batch", self._batch_named, self._first_batch),
            warned=_is_on(keys, "smart_warning"),
            failed=_is_on(keys, "failed"),
        )
        return [disk] * count

    def _batch_named(self, text: str) -> ProductionBatch:
        if (batch := self._batches.get(_name(text).casefold())) is None:
            raise ValueError(f"{quoted(text)} is not the name of an entry of 'batches:'; add one")
        return batch


def _count(keys: Keys) -> int:
    return values.count(keys["count"], "count") if "count" in keys else 1


def _is_on(keys: Keys, key: str) -> bool:
    return key in keys and values.switch(keys[key], key)


def _events_per_h(keys: Keys) -> float:
    total = 0.0
    for name, inner, node in _entries(keys, "events", "event"):
        if "every" not in inner:
            raise node.error(
                f"the event {quoted(name)} has no 'every:'; add its mean interval, like 100y"
            )
        total += 1 / inner["every"].parse("every", parse_mean_h)
    return total


def _batch(name: str, keys: Keys) -> ProductionBatch:
    if "afr" in keys and "scale" in keys:
        raise keys["scale"].error("afr and scale both set how long disks last; keep only one")
    shape = _optional(keys, "shape", _number_between(0.1, 10), Life.shape)
    life = Life(shape, _optional(keys, "scale", parse_mean_h, Life.scale_h))
    if "afr" in keys:
        life = Life.with_first_year_failure(keys["afr"].parse("afr", parse_afr), shape)
    weight = _optional(keys, "prior_weight", _number_between(1, 1_000_000), 1.0)
    failed, alive = _records(keys, "failed_at"), _records(keys, "alive_at")
    if failed and "alive_at" not in keys:
        raise keys["failed_at"].error(
            "failures alone make disks look far worse than they are; add the ages of the "
            "working disks under 'alive_at:', or write 'alive_at: []' if all have failed"
        )
    if not failed and not alive:
        return ProductionBatch(name, life)
    fitted = fit(life, failed + alive, weight)
    return ProductionBatch(name, fitted.life, fitted)


def _records(keys: Keys, key: str) -> list[LifeRecord]:
    records = []
    for node in keys[key].items(key) if key in keys else []:
        inner = node.keys(f"an entry of {key}", ("age", "count")) if node.is_mapping else {}
        if node.is_mapping and "age" not in inner:
            raise node.error(f"this entry of {key} has no 'age:'; add one, like 17520h or 2y")
        age_h = inner.get("age", node).parse(key, _age_h)
        records.append(LifeRecord(age_h, _count(inner), failed=key == "failed_at"))
    return records


def _name(text: str) -> str:
    if not 1 <= len(name := text.strip()) <= NAME_LENGTH_MAX:
        raise ValueError(f"{quoted(text)} must have 1 to {NAME_LENGTH_MAX} characters")
    return name


def _age_h(text: str) -> float:
    if text.strip().lower() in ("0", "new"):
        return 0.0
    if re.fullmatch(r"[0-9.,]+\s*m", text.strip()):
        raise ValueError(f"{quoted(text)} would be minutes; write {text.strip()[:20]}o for months")
    return parse_hours(text)


def _target(text: str) -> float:
    if not 0 < (target := units.parse_percent(text)) < 1:
        raise ValueError(f"{quoted(text)} must lie between 0% and 100%, like 99.9%")
    return target


def _number_between(lowest: float, highest: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not lowest <= (number := units.parse_number(text)) <= highest:
            raise ValueError(f"{quoted(text)} is not a number from {lowest} to {highest}")
        return number

    return parse


def _parity(text: str, disks: int) -> int:
    word = text.strip().lower()
    level = re.sub(r"[-_\s]", "", word)
    if word in ("5", "6", "10"):
        raise ValueError(
            f"{quoted(text)} could be a RAID level; write '{word} disks' if that many may fail, "
            "or a level such as raid5"
        )
    if count := re.fullmatch(r"([0-9]{1,9})(?:\s*disks?)?", word):
        parity = int(count[1])
    elif level in ("mirror", "raid1"):
        parity = max(disks - 1, 1)
    elif level in _PARITY_OF_LEVEL:
        parity = _PARITY_OF_LEVEL[level]
    else:
        raise ValueError(
            f"{quoted(text)} is not the number of disks that may fail, nor one of mirror, "
            + ", ".join(_PARITY_OF_LEVEL)
        )
    if parity >= disks:
        raise ValueError(
            f"{quoted(text)} lets {counted(parity, 'disk')} fail, but the system has only "
            f"{disks}; list all of its disks, or lower the redundancy"
        )
    return parity
