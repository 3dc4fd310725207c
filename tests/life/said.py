"""What one command said, in the terms that the manual documents."""

import json
import re
from dataclasses import dataclass
from functools import cached_property

_NAME = r"(?:/|file-)[\w./-]*\w"  # a path, or the disk's id
_ARGUMENT = rf"(?:-o|--at \d+|--[a-z-]+|[A-Z_]{{3,}}|{_NAME})"
_VERB = rf"(?:-mend(?= {_NAME})| errors| resume| parity make| parity check)"
_COMMAND = re.compile(rf"(?:umount {_NAME} && )?scrubd{_VERB}(?: {_ARGUMENT})+")


@dataclass
class Said:
    words: list[str]
    exit_code: int
    out: str
    err: str
    bad_before: list[range]  # the sectors that were bad when it began
    writes_before: int
    parity_before: bytes | None
    wrote: list[range]
    failed: list[range]  # the reads that the disk failed
    spoilt: list[range]  # the sectors of files that got wrong bytes while it ran

    @property
    def command(self):
        """Such as "verify", "parity make" or "mend"."""
        if self.words[0] == "scrubd-mend":
            return "mend"
        return " ".join(self.words[1:3]) if self.words[1] == "parity" else self.words[1]

    @cached_property
    def json(self):
        return json.loads(self.out) if "--json" in self.words and self.out else {}

    @cached_property
    def text(self):
        """All that it printed, in one line."""
        return " ".join(f"{self.out} {self.err}".split())

    @property
    def disk(self):
        """The one disk of `verify` or `status`."""
        return (self.json.get("disks") or [{}])[0]

    @property
    def calls_data_whole(self):
        """Of `verify`. A disk with a history fails, although its data is proven."""
        if self.exit_code == 0 or self.disk.get("ok") or self.disk.get("verdict") == "passed":
            return True
        return self.has_check("data", "proven")

    def has_check(self, name, result):
        return any((c["name"], c["result"]) == (name, result) for c in self.disk.get("checks", ()))

    def results(self, *statuses):
        """Of `scrubd-mend`."""
        return [one for one in self.json.get("mends", ()) if one["status"] in statuses]

    def value_of(self, flag):
        return self.words[self.words.index(flag) + 1] if flag in self.words else None

    def advice(self):
        """Return the commands that it printed, apart from those that only show things."""
        return list(dict.fromkeys(_COMMAND.findall(self.out + self.err)))
