"""What lies at a finding, as it is stored. `advice.remedies` words it when it is shown."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from scrubd.core.codec import decode
from scrubd.core.places import GuestPlace, ThinPlace
from scrubd.core.ranges import Extent
from scrubd.core.text import shell_word

Kind = Literal["file", "metadata", "free", "redundancy", "unknown"]
Fate = Literal["overwritten", "moved", "cleared"]  # by another program, while it was unreadable
# What a command takes: a backup for scrubd-mend, one to copy whole, the parity by which
# scrubd-mend gives the data back, or the loss of the data.
Needs = Literal["backup", "copy", "parity", "loss"] | None


class NextStep(NamedTuple):
    """What the owner should do about a place."""

    advice: str
    command: str | None = None  # that does it, safe to paste into a shell
    needs: Needs = None


class Layer(NamedTuple):
    type: str
    device: str
    shift_bytes: int  # added to an offset, gives the offset on `device`
    detail: str | None


@dataclass(frozen=True)
class SecondCopy:
    """A layer that holds the bytes a second time."""

    holder: str  # what a sentence calls it
    degraded: bool
    instead: NextStep | None  # what to do, where `scrubd repair` cannot or must not help
    if_corrupt: NextStep | None
    if_degraded: NextStep | None
    is_slow: bool


class Protection(NamedTuple):
    path: str  # of the parity file
    partition: str | None = None  # its device, if the file is not of the whole disk
    made_s: float | None = None
    missing: bool = False  # it has been deleted, or its disk is not mounted


class Comeback(NamedTuple):
    """What the bytes that the daemon's parity has rebuilt can do for a file, or another place."""

    as_of_s: float
    is_present: bool  # they are proven to be its latest
    in_place: bool  # scrubd-mend can write them there, and not just to a copy


class WalkedMount(NamedTuple):
    """Where a filesystem is mounted in which scrubd can find only the files."""

    point: str
    writable: bool


class Fingerprint(NamedTuple):
    """What a part of the disk held at one time."""

    extent: Extent
    signature: int


@dataclass(frozen=True)
class EarlierSigns:
    """How things stood while the place was unreadable; see `stack.reread`."""

    writes: tuple[str, int] | None  # the attachment of the disk, and the sectors written in it
    superblock: int | None
    last_check: str | None
    times: tuple[float, float, float] | None = None  # the file's mtime, ctime and birth time


class OwnSectors(NamedTuple):
    """All that a partition, or a disk with none, took between two counts came from scrubd-mend."""

    part: Extent
    attachment: str
    before: int
    after: int

    def left_out_of(self, site: "DamageSite") -> "DamageSite":
        """Return the site as if it had been located just after these writes."""
        if not (site.evidence and site.evidence.writes and site.extent.overlaps(self.part)):
            return site
        attachment, count = site.evidence.writes
        if attachment != self.attachment or not self.before <= count <= self.after:
            return site
        return replace(site, evidence=replace(site.evidence, writes=(attachment, self.after)))


@dataclass(frozen=True, slots=True)
class DamageSite:
    extent: Extent
    kind: Kind
    layers: tuple[Layer, ...]
    status: str
    # The last layer's own words. They may name devices, and so hold only while `signs` do.
    what: str
    advice: str | None = None
    command: str | None = None

    paths: tuple[str, ...] = ()
    unmounted_paths: tuple[str, ...] = ()  # from the filesystem's top, for want of a mount
    former_paths: tuple[str, ...] = ()  # at the first search, if the file has been renamed since
    inode: int | None = None
    is_folder: bool = False  # it holds the names of the folder in `paths`
    one_of_several: bool = False  # a signature does not tell where in its segment the damage is
    fate: Fate | None = None

    thin: ThinPlace | None = None
    guest: GuestPlace | None = None
    second_copy: SecondCopy | None = None
    parity: Protection | None = None
    comeback: Comeback | None = None
    trap: bool = False
    in_use: bool = False  # another program has the volume open, so no command is safe
    takes_writes: bool = False  # a write to the last volume goes here, and nowhere else
    mendable: bool = False  # scrubd-mend can write this file, or zeros, where they lie
    allocatable: bool = False  # it is free space that is open to a new file
    fill_folder: str | None = None  # for free space that only filling this folder rewrites
    walked: WalkedMount | None = None

    # Files in /proc and /sys with their texts, which change with a boot or a new attachment.
    signs: tuple[tuple[str, str | None], ...] = ()
    # A named file has changed since; or a later search has not found this here.
    doubt: Literal["changed", "not_found"] | None = None
    found_unix_s: float = 0.0  # 0: an earlier release has stored it
    evidence: EarlierSigns | None = None
    old_summary: str | None = None  # of a release that stored only sentences

    # A finding's first site also tells of the finding as a whole.
    sites_in_all: int | None = None  # if some were left out
    other_files: tuple[str, ...] = ()  # the files among those
    marks: tuple[Fingerprint, ...] = ()  # see `protect.aftermath`

    @property
    def all_paths(self) -> list[str]:
        return [*self.paths, *self.unmounted_paths]

    @property
    def files(self) -> list[str]:
        return [*self.all_paths, *self.other_files] if self.kind == "file" else []


def gist_of(sites: Iterable[DamageSite]) -> set[tuple[str, ...]]:
    """Return what stays the same when devices and mounts change."""
    return {(site.kind, *map(os.path.basename, site.all_paths)) for site in sites}


def site_from(stored: dict[str, Any], status: str) -> DamageSite:
    """Earlier releases stored what `scrubd locate --json` gave. That is looked up again."""
    if "summary" not in stored:
        return decode(DamageSite, stored)
    start, hidden = stored["offset_bytes"], tuple(stored["unmounted_paths"])
    site = DamageSite(
        Extent(start, start + stored["length_bytes"]),
        stored["kind"],
        tuple(
            Layer(layer["type"], layer["device"], layer["offset_bytes"] - start, layer["detail"])
            for layer in stored["layers"]
        ),
        status,
        stored["what"],
        stored["advice"],
        stored.get("command", f"scrubd locate {shell_word(stored['disk'])}"),
        paths=tuple(path for path in stored["paths"] if path not in hidden),
        unmounted_paths=hidden,
        old_summary=stored["summary"],
        other_files=tuple(stored.get("other_files", ())),
    )
    # Nothing tells whether a device has had that name ever since.
    return replace(site, doubt="not_found") if "/dev/" in f"{site.advice} {site.command}" else site
