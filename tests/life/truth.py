"""What the test knows to be so: what each file should hold, and what has been done to the disk.

Nothing here comes from scrubd's state. Places are ranges of bytes on the disk.
"""

import zlib
from dataclasses import dataclass, field

SECTOR, BLOCK, MIB = 512, 4096, 1 << 20


def span(offset_bytes, length_bytes=SECTOR):
    return range(offset_bytes, offset_bytes + length_bytes)


def span_of(entry):
    """Return the place of a finding, a location or a result in scrubd's JSON."""
    return span(entry["offset_bytes"], entry["length_bytes"])


def meets(place, places):
    return any(place.start < other.stop and other.start < place.stop for other in places)


@dataclass
class Reading:
    """A file as it lay on the disk when scrubd read it, to sign it or to make parity."""

    held: bytes
    writes_before: int  # the number of writes that the disk had seen
    settled: bool  # its times show that it was not being written just then


@dataclass(eq=False)
class File:
    names: list[str]
    content: bytes  # what the owner stored
    held: bytes  # what the medium has, in bad sectors too
    runs: list = field(default_factory=list)
    modified_ns: int = 0
    old: bool = False  # written long before the life began, and never since
    edited: bool = False  # modified after it was made
    touched: bool = False  # its ctime has moved, by a rename for instance
    exempt: bool = False  # an acknowledgement may have taken it out of all comparisons
    untraced: bool = False  # a power cut may have undone the times of an edit
    signed: Reading | None = None
    in_parity: Reading | None = None

    @property
    def name(self):
        return self.names[0]

    @property
    def places(self):
        return [span(run.offset_bytes, run.length_bytes) for run in self.runs]

    def sectors(self):
        """Yield each sector's place on the disk, and its slice of the file."""
        for start, offset, length in self.runs:
            for at in range(0, length, SECTOR):
                yield span(offset + at), slice(start + at, start + at + SECTOR)

    def wrong(self, since=None):
        """Return the sectors that do not hold the content; or those of them that have changed."""
        if self.held in (self.content, since):
            return []
        return [
            place
            for place, part in self.sectors()
            if self.held[part] not in (self.content[part], since and since[part])
        ]

    def write(self, offset_bytes, data):
        end = offset_bytes + len(data)
        self.content = self.content[:offset_bytes] + data + self.content[end:]
        self.held = self.held[:offset_bytes] + data + self.held[end:]
        self.old, self.edited, self.signed, self.in_parity = False, True, None, None


@dataclass
class Backup:
    path: str
    file: File
    content: bytes


class Truth:
    def __init__(self, disk):
        self._disk = disk
        self.files = []
        self.backups = []
        self.recent = []  # where the owner has written, as a file and an offset in it
        self.writes = []  # every place that was written, in order
        self.segment_bytes = MIB  # the largest that has been set
        self.harmed = False  # the world has done anything at all
        self.clock_was_wrong = False
        self.resized = False  # since the last verification
        self.rotted = []  # every place that has ever held wrong bytes
        self.broken = []  # every place that has ever failed reads
        self.marginal = []  # those of them that failed only some reads
        self.traps = []
        self.fresh = []  # places damaged since the findings were last listed
        self.unacknowledged = []  # sectors that have gone bad since the last acknowledgement
        self.listed = {"errors": [], "weak": []}  # what `scrubd errors` last gave
        self.listed_after_writes = 0
        self.state_damaged = self.table_damaged = False  # since the last acknowledgement
        self.may_be_missed = False  # the service has run while the disk was away
        self.unsettled = False  # scrubd has read the disk since it last found the data whole
        self.read_unwatched = False  # and some of that was with no verdict in JSON
        self.parity_writes_before = None
        self.protected = False  # the daemon has parity of the files as they were last signed

    def bad(self):
        """Return the places that fail every read."""
        return [span(offset, length) for offset, length, always in self._disk.failing() if always]

    def failing(self):
        return [span(offset, length) for offset, length, _ in self._disk.failing()]

    def file_at(self, place):
        return next((file for file in self.files if meets(place, file.places)), None)

    def sound_files(self):
        failing = self.failing()
        return [
            file
            for file in self.files
            if file.held == file.content and not any(meets(p, file.places) for p in failing)
        ]

    def damaged_files(self):
        sound = self.sound_files()
        return [file for file in self.files if file not in sound]

    def look(self):
        """Catch up with the disk. Return the writes, the failed reads, and the sectors that have
        become wrong."""
        log = self._disk.log()
        writes = [span(one.offset, one.length) for one in log if one.kind == "write"]
        failed = [span(one.offset, one.length) for one in log if one.errno]
        self._disk.clear_log()
        self.writes += writes
        spoilt = []
        for file in self.files:
            before = file.held
            if self._differs(file):
                file.held = b"".join(self._disk.peek(*run[1:]) for run in file.runs)
                spoilt += file.wrong(since=before)
        self.rotted += spoilt
        return writes, failed, spoilt

    def _differs(self, file):
        held = memoryview(file.held)
        wanted = [zlib.crc32(held[start : start + length]) for start, _, length in file.runs]
        return self._disk.checksums([run[1:] for run in file.runs]) != wanted

    def could_be_a_write(self, file, reading):
        """Say whether each change since the reading could pass for a write, to someone who knows
        only which segments differ, and the times of the files."""
        writes = self.writes[reading.writes_before :]
        if not writes:
            return False
        if self.protected and reading is file.signed and len(file.content) > 3 * BLOCK:
            return False  # the checks of its blocks show that the rest of it has stayed
        segments = {self.segment_at(place) for place in file.wrong(since=reading.held)}
        return self._differs_throughout(file, writes) or all(
            meets(segment, writes) or not self._is_full_of_files(segment) for segment in segments
        )

    def segment_at(self, place):
        return span(place.start - place.start % self.segment_bytes, self.segment_bytes)

    def _is_full_of_files(self, segment):
        places = (place for file in self.files for place in file.places)
        shared = (range(max(p.start, segment.start), min(p.stop, segment.stop)) for p in places)
        return sum(-(-len(part) // BLOCK) * BLOCK for part in shared) == len(segment)

    def _differs_throughout(self, file, writes):
        """So does a file that a defragmenter has moved."""
        changed = writes + [place for other in self.files for place in other.wrong()]
        segments = {self.segment_at(place) for place, _ in file.sectors()}
        return all(meets(segment, changed) for segment in segments)
