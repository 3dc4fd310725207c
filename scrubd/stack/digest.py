"""What the daemon keeps of a finding's locations, at the first search and at later ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from scrubd.core.findings import GRAVEST_FIRST, Finding
from scrubd.core.sites import DamageSite, gist_of
from scrubd.linux.volume import Volume
from scrubd.stack.location import Location
from scrubd.stack.reread import evidence_of

# `scrubd locate` has the rest.
_SITES_MAX = 5
_OTHER_FILES_MAX = 4096
_PATHS_MAX = 10


def digest(disk: Volume, locations: Sequence[Location]) -> list[DamageSite]:
    """Return the gravest, no two of which say the same."""
    distinct = {location.summary: location for location in reversed(locations)}.values()
    ranked = sorted(distinct, key=lambda one: (GRAVEST_FIRST.index(one.kind), one.extent))
    sites = [_kept(disk, location) for location in ranked[:_SITES_MAX]]
    if rest := ranked[_SITES_MAX:]:
        names = [path for one in rest if one.kind == "file" for path in one.paths]
        other_files = tuple(names[:_OTHER_FILES_MAX])
        sites[0] = replace(sites[0], sites_in_all=len(ranked), other_files=other_files)
    return sites


def may_lack_names(place: dict[str, Any]) -> bool:
    """Say whether a stored place, as JSON, has as many names as are kept."""
    others = place.get("other_files", ())
    return len(place["paths"]) >= _PATHS_MAX or len(others) >= _OTHER_FILES_MAX


def _kept(disk: Volume, location: Location) -> DamageSite:
    site = location.to_store(disk.path)
    return replace(
        site,
        paths=site.paths[:_PATHS_MAX],
        unmounted_paths=site.unmounted_paths[:_PATHS_MAX],
        evidence=evidence_of(disk, location),
    )


def renewed(disk: Volume, finding: Finding, now: Sequence[Location]) -> list[DamageSite]:
    """Return a finding's sites under today's names. No file's name and no evidence is lost."""
    sites = []
    for then in finding.locations:
        there = [one for one in now if one.extent.overlaps(then.extent)]
        same = next((one for one in there if _is_same(then, one.site)), None)
        # A file that has left a corrupt place may have taken the damage with it.
        is_vacated = finding.status != "corrupt" and all(o.kind in ("free", "file") for o in there)
        if same:
            site = _kept(disk, same)
            renamed_from = tuple(then.all_paths) if gist_of([then]) != gist_of([site]) else ()
            sites.append(
                replace(
                    site,
                    former_paths=then.former_paths or renamed_from,
                    one_of_several=then.one_of_several or site.one_of_several,
                    fate=then.fate,
                    evidence=then.evidence or site.evidence,
                    sites_in_all=then.sites_in_all,
                    other_files=then.other_files,
                    marks=then.marks,
                )
            )
        elif there and (is_vacated or not (then.all_paths or then.evidence or then.fate)):
            first, *others = digest(disk, there)
            sites += [replace(first, marks=then.marks), *others]
        elif then.extent.overlaps(finding.extent) or then.marks:
            here = now[0].to_store(disk.path)
            kept = replace(then, signs=here.signs, found_unix_s=here.found_unix_s)
            sites.append(replace(kept, doubt="not_found"))
    return sites or digest(disk, now)


def _is_same(then: DamageSite, now: DamageSite) -> bool:
    if then.kind == "file" and then.inode is None:  # an earlier release stored none
        # A path from the top of the filesystem is the end of the one that a mount gives.
        return any(a.endswith(b) or b.endswith(a) for a in then.all_paths for b in now.files)
    return (then.kind, then.inode) == (now.kind, now.inode)
