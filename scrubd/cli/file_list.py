"""`--format files`: the damaged files, as `rsync --files-from` takes them.

Standard output gets nothing but names. Standard error says what was hit, and is not in the list.
"""

import os
import sys
from collections.abc import Sequence
from typing import Any

import click

from scrubd.cli import options
from scrubd.core.errors import UsageError
from scrubd.core.text import counted

Place = dict[str, Any]  # as `scrubd locate --json` gives it
_TOLD_MAX = 5

null_option = click.option(
    "--null", is_flag=True, help="For --format files: end each name with NUL, for rsync --from0."
)
relative_option = click.option(
    "--relative-to",
    "top",
    type=click.Path(),
    metavar="FOLDER",
    help="For --format files: count the names from this folder, as a backup of it does.",
)


def check_options(form: str, null: bool, top: str | None) -> None:
    if form != "files" and (null or top is not None):
        raise UsageError("--null and --relative-to have no meaning here", "add --format files")


def print_files(places: Sequence[Place], *, null: bool, top: str | None) -> None:
    files = [place for place in places if place["kind"] == "file" and not place.get("redundant")]
    names = _from_one_top(files)
    if top is not None:
        names = _below(names, top)
    # rsync ends a line at either.
    if not null and (odd := [name for name in names if "\n" in name or "\r" in name]):
        _left_out(odd, "has a line break in its name; add --null, and give rsync --from0")
        names = sorted(set(names) - set(odd))
    sys.stdout.flush()
    for name in names:
        sys.stdout.buffer.write(os.fsencode(name) + (b"\0" if null else b"\n"))
    sys.stdout.buffer.flush()
    if any(place.get("redundant") for place in places):
        options.warn("not in the list: files of which the disk's array has a sound second copy")
    if any(place.get("outdated") for place in files):
        options.warn("some names are as they were when the disk was last searched")
    others = (place for place in places if place["kind"] in ("metadata", "unknown"))
    _left_out(list(dict.fromkeys(map(_with_step, others))))


def _from_one_top(files: Sequence[Place]) -> list[str]:
    """Names from the top of an unmounted filesystem would be taken for this host's own."""
    shown, hidden = set[str](), dict[str, set[str]]()
    for place in files:
        inner, device = place["unmounted_paths"], place["layers"][-1]["device"]
        is_mounted = len(inner) < len(place["paths"])
        shown.update(path for path in place["paths"] if path not in inner)
        if inner:
            hidden.setdefault(device, set()).update(inner)
        (shown if is_mounted else hidden[device]).update(place.get("other_files", ()))
    for device, names in hidden.items():
        if shown:
            _left_out(sorted(names), f"is on {device}, and no mount leads to it")
        else:
            whose = f"{counted(len(names), 'name')} from the top of {device}"
            options.warn(f"the list has {whose}, which is not mounted")
    return sorted(shown or set[str]().union(*hidden.values()))


def _below(names: list[str], top: str) -> list[str]:
    start = os.path.realpath(top).rstrip("/") + "/"
    _left_out([name for name in names if not name.startswith(start)], f"is not under {top}")
    # rsync takes a line that starts with one of these for a comment.
    inside = (name.removeprefix(start) for name in names if name.startswith(start))
    return [f"./{name}" if name.startswith(("#", ";")) else name for name in inside]


def _with_step(place: Place) -> str:
    step = f"{place['advice']}: {place['command']}" if place["command"] else place["advice"]
    return f"damage in {place['what']}; {step}"


def _left_out(things: Sequence[str], why: str = "") -> None:
    reason = f", which {why}" if why else ""
    for thing in things[:_TOLD_MAX]:
        options.warn(f"not in the list: {thing}{reason}")
    if rest := len(things[_TOLD_MAX:]):
        options.warn(f"not in the list: {rest:,} more like that")
