"""Gives a file that SnapRAID protects the command that rebuilds it from parity.

Such a file gets no repairer: whether the parity holds it depends on the last sync, which only
SnapRAID knows, and a backup may be put back into it as into any other file.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import replace

from scrubd.core.ranges import Extent, round_down, round_up
from scrubd.core.text import shell_word
from scrubd.linux.layers import fsmap
from scrubd.linux.layers.snapraid_config import SnapraidConfig, read_config
from scrubd.linux.layers.volume import Volume
from scrubd.locate.answers import Answer, Claims, NextStep, Step

_IN_PLACE = ("ext2", "ext3", "ext4", "xfs")


def with_fixes(volume: Volume, claims: Iterable[Step | Answer]) -> Claims:
    config = read_config()
    for claim in claims:
        if isinstance(claim, Answer) and claim.kind == "file":
            steps = (_next_step(config, claim, path) for path in claim.paths)
            if step := next(filter(None, steps), None):
                disks = volume.disks()
                disk = f" {shell_word(disks.pop())}" if len(disks) == 1 else ""
                command = f"{step.command} && sync && scrubd errors --recheck{disk}"
                yield replace(claim, advice=step.advice, command=command)
                continue
        yield claim


def _next_step(config: SnapraidConfig, answer: Answer, path: str) -> NextStep | None:
    file = shell_word(path)
    # fix would find nothing wrong with a copy in memory.
    uncache = f"dd if={file} iflag=nocache count=0 status=none"
    if parity := config.parities.get(path):
        advice = "no data is lost, and SnapRAID can compute this parity again"
        return NextStep(advice, f"{uncache} && snapraid fix -d {parity}")
    if (place := config.place_of(path)) is None:
        return None
    disk, inner = place
    # Without -N, SnapRAID looks for a copy of the file, finds the file itself, and stops there.
    chosen = f"-N -d {_pattern(disk)} -f {_pattern(inner)}"
    # fix would undo what was written since the last sync. diff escapes names in its own way.
    name = ".*".join(re.findall("[A-Za-z0-9]+|$", inner.rpartition("\n")[2]))
    commands = [f"! grep -a {shell_word(name.removesuffix('.*') or '.')} <(snapraid diff)", uncache]
    advice = (
        "SnapRAID can rebuild it from parity; if the command stops since the file is newer than "
        "the last sync, or cannot recover it, restore it from a backup"
    )
    if answer.layer in _IN_PLACE and (last := _partial_block(path, answer.extent)):
        # The kernel reads a block before it writes a part of it, so fix alone fails there.
        advice += "; the command first clears the file's last block, which SnapRAID cannot write"
        where = f"bs={last.length} seek={last.start // last.length} count=1"
        commands += [
            f"grep -a ^recoverable <(snapraid check -q {chosen})",
            f"dd if=/dev/zero of={file} {where} oflag=direct conv=notrunc status=none",
        ]
    return NextStep(advice, " && ".join([*commands, f"snapraid fix {chosen}"]))


def _pattern(name: str) -> str:
    return shell_word(re.sub(r"[*?[\\]", r"\\\g<0>", name))


def _partial_block(path: str, extent: Extent) -> Extent | None:
    """Return the place in the file of its last block, if that is not full and lies at `extent`."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        file, block_bytes = fsmap.file_map(descriptor), os.fstatvfs(descriptor).f_bsize
    finally:
        os.close(descriptor)
    last = Extent(round_down(file.size_bytes, block_bytes), round_up(file.size_bytes, block_bytes))
    hit = (Extent(at, at + part.length) for part, at in file.parts(extent))
    return last if last.length and any(map(last.overlaps, hit)) else None
