"""What becomes of the names of one folder, and the words for that."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from scrubd.core.proof import Check, not_shown, proven
from scrubd.core.sites import NextStep
from scrubd.core.text import counted, first_few
from scrubd.mend.plan.subject import Subject
from scrubd.mend.writing.verdict import PRESENT

_NAMES_SHOWN = 5


@dataclass
class FolderOutcome:
    saved: int = 0  # from the disk, or from the kernel's cache
    matched: int = 0  # from the backup
    copy_path: str | None = None  # of the folder, in the backup
    doubted: list[bytes] = field(default_factory=list)  # their files may have been renamed since
    unmatched: list[bytes] = field(default_factory=list)  # of the backup
    nameless: list[bytes] = field(default_factory=list)  # what their files are called for now
    nameless_in: str = "this folder"
    homeless: int = 0  # files that are in no folder

    def note_match(self, name: bytes, may_be_renamed: bool) -> None:
        self.matched += 1
        if may_be_renamed:
            self.doubted.append(name)

    @property
    def sources(self) -> str:
        parts = []
        if self.saved:
            parts.append(counted(self.saved, "saved name"))
        if self.matched:
            parts.append(f"{counted(self.matched, 'name')} from {self.copy_path}")
        return " and ".join(parts)

    @property
    def loss(self) -> str:
        return f"{counted(len(self.nameless) + self.homeless, 'file')} would have none"

    @property
    def check(self) -> Check:
        doubts = []
        if self.nameless:
            doubts.append(
                f"no name is known for {counted(len(self.nameless), 'file')}, kept whole in "
                f"{self.nameless_in} as {listed(self.nameless)}"
            )
        if self.homeless:
            doubts.append(
                f"no folder holds {counted(self.homeless, 'file')}, which e2fsck -f will put into "
                "lost+found"
            )
        if doubts and self.unmatched:
            doubts.append(f"no file matches {listed(self.unmatched)} of the backup")
        if self.doubted:
            doubts.append(f"{listed(self.doubted)} may have been renamed since the backup")
        if doubts:
            return not_shown(PRESENT, "; ".join(doubts))
        return proven(PRESENT, "every file has its name")


def acknowledging(subject: Subject, doubt: Check) -> NextStep:
    return NextStep(
        f"it stays listed, since {doubt.text}. Give --from a better backup, or put the names right "
        "yourself and then acknowledge it",
        f"scrubd errors {subject.argument} --ack",
    )


def listed(names: Sequence[bytes]) -> str:
    return first_few([*map(os.fsdecode, names)], _NAMES_SHOWN)
