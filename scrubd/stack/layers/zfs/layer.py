"""ZFS cannot look up a sector, so the answer is the pool, and whether it holds a second copy."""

from dataclasses import replace

from scrubd.core.ranges import Extent, RangeSet
from scrubd.core.sites import NextStep
from scrubd.core.text import shell_word
from scrubd.linux.volume import Volume
from scrubd.linux.zfs import pool_state
from scrubd.stack.answers import Answer, Claims, Repairer
from scrubd.stack.interface import StorageLayer
from scrubd.stack.layers.zfs.label import read_label
from scrubd.stack.layers.zfs.scrub import PoolScrub
from scrubd.stack.queries import TimeLimit, unless_in_use

_DESTROYED, _SPARE, _CACHE = 2, 3, 4
_REDUNDANT = ("mirror", "raidz", "draid")


def explain(volume: Volume, kind: str, ranges: RangeSet, deadline: TimeLimit) -> Claims:
    answer = _answer(volume)
    return (replace(answer, extent=extent) for extent in list(ranges))


def _answer(volume: Volume) -> Answer:
    label = read_label(volume)

    def unknown(what: str, advice: str | None = None, command: str | None = None) -> Answer:
        return Answer(Extent(0, 0), "zfs", "unknown", what, advice, command=command)

    if label.get("state") == _SPARE:
        advice = "no data is lost, but replace the spare before a pool needs it"
        return unknown("a spare for ZFS pools", advice, "zpool status")
    if label.get("state") == _CACHE:
        advice = "no data is lost, since ZFS reads from the pool when its cache fails"
        return unknown("the cache of a ZFS pool", advice)
    pool, guid = label["name"], label["pool_guid"]
    what, name = f"the ZFS pool {pool}", shell_word(pool)
    if label.get("state") == _DESTROYED:
        return unknown(f"{what}, which was destroyed", "no data is lost, unless you want it back")
    if (state := pool_state(pool, str(guid))) is None:
        step = unless_in_use("import it"), f"zpool import {guid:d}"
        return replace(unknown(f"{what}, which is not imported", *step), starts=True)
    if label["vdev_tree"]["type"] in _REDUNDANT:
        return replace(unknown(what), repairer=_repairer(volume, pool, degraded=state != "ONLINE"))
    advice = (
        "the pool has no second copy of this disk; a scrub names any damaged file, to restore "
        "from a backup, and zpool initialize then rewrites most of the free space; at the end, "
        "zpool clear resets the count of errors"
    )
    return unknown(what, advice, f"zpool scrub -w {name} && zpool status -v {name}")


def _repairer(volume: Volume, pool: str, *, degraded: bool) -> Repairer:
    title, name = f"the pool {pool}", shell_word(pool)
    back_up = f"{title} is degraded, so back up first; zpool status says what it needs"
    rewrites = f"a scrub of {title} rewrites what is wrong, and zpool clear then resets its errors"
    return Repairer(
        "zfs",
        volume,
        0,
        degraded,
        pool=pool,
        title=title,
        if_corrupt=NextStep(rewrites, f"zpool scrub {name}"),
        if_degraded=NextStep(back_up, f"zpool status -v {name}"),
        is_slow=True,
    )


LAYER = StorageLayer(("zfs_member",), explain, name="zfs", repair=PoolScrub)
