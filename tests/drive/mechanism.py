"""The mechanism of a scripted 512e hard drive: medium, cache, motor, heads and counters.

It does one command at a time, and sleeps for as long as that takes.
`Traits` holds all that real drives differ in.
"""

import time
from collections import Counter, OrderedDict
from dataclasses import dataclass

LOGICAL, PHYSICAL = 512, 4096
PER_SECTOR = PHYSICAL // LOGICAL  # a "sector" is physical; an "lba" is logical
ZEROS = bytes(PHYSICAL)


@dataclass
class Traits:
    size_bytes: int = 2**30
    model: str = "LAB HDD 512E"
    seek_s: float = 0.012
    bytes_per_s: float = 180e6
    fail_s: float = 3.0  # how long it tries an unreadable sector
    cache_bytes: int = 64 * 2**20  # least recently used goes first; nothing goes by age
    read_ahead_bytes: int = 2**20
    write_cache: bool = True
    keeps_written: bool = True  # flushed data stays in the cache, and answers reads
    standby_s: float = 0.0  # 0: no timer
    spin_up_s: float = 6.0
    unload_s: float = 0.0  # 0: the heads stay loaded
    load_s: float = 0.3
    smart_uses_medium: bool = True  # SMART data and logs spin it up, load it, restart its timers
    counts_per_sector: int = 1  # 8: attributes 5, 197 and 198 count logical sectors
    pending_is_198: bool = False  # attribute 198 moves with 197
    # The bridge or HBA in front of it.
    vendor: str = "ATA"
    tells_physical: bool = True
    read_error: tuple[int, int, int] = (0x03, 0x11, 0x04)
    tells_address: bool = True  # its sense data names the sector that failed
    has_fua: bool = True  # its mode pages say so
    fake_verify: bool = False  # VERIFY says "good" and reads nothing


class UnreadableError(Exception):
    def __init__(self, lba: int, data: bytes = b"") -> None:
        self.lba, self.data = lba, data  # the data before it


def sectors_of(lba: int, count: int) -> range:
    return range(lba // PER_SECTOR, -(-(lba + count) // PER_SECTOR))


class Drive:
    """Script it by changing `traits`, `bad`, `slow` and `leaky`, which hold sector numbers."""

    def __init__(self, serial: str, traits: Traits) -> None:
        self.serial, self.traits = serial, traits
        self.blocks = traits.size_bytes // LOGICAL
        self.bad: set[int] = set()
        self.slow: dict[int, float] = {}  # the seconds that each read of its medium takes
        self.leaky: set[int] = set()  # a write succeeds, and leaves the sector bad
        self.medium: dict[int, bytes] = {}
        self.pending: set[int] = set()
        self.errors: list[int] = []  # the lba of each error reported to the host
        self.counts: Counter[str] = Counter()  # reallocated, spin_ups, loads
        self.notes: list[str] = []  # what the present command has caused, for the log
        self.cache: OrderedDict[int, bytes] = OrderedDict()
        self._dirty: dict[int, bytes] = {}
        self._stopped, self._used_s, self._head = False, time.monotonic(), 0

    @property
    def spinning(self) -> bool:
        return not (self._stopped or self._idle_for(self.traits.standby_s))

    def _idle_for(self, limit_s: float) -> bool:
        return 0 < limit_s < time.monotonic() - self._used_s

    def _spend(self, seconds: float) -> None:
        self._used_s = time.monotonic() + seconds
        time.sleep(seconds)

    def wake(self) -> None:
        """Bring the heads over a spinning medium, and restart both timers."""
        if not self.spinning:
            self._stopped = False
            self.cache.clear()
            self.counts.update(["spin_ups", "loads"])
            self.notes.append("spin-up")
            self._spend(self.traits.spin_up_s)
        elif self._idle_for(self.traits.unload_s):
            self.counts["loads"] += 1
            self.notes.append("load")
            self._spend(self.traits.load_s)
        self._spend(0)

    def stop(self) -> None:
        self.flush()
        self._stopped = True

    def read(self, lba: int, count: int, *, from_medium: bool = False) -> bytes:
        """`from_medium` is FUA, or a verify."""
        sectors, parts, missed = sectors_of(lba, count), [], []
        if from_medium:
            self.flush()
        if not self.spinning:
            self.wake()
        for sector in sectors:
            data = None if from_medium else self._dirty.get(sector) or self.cache.get(sector)
            if data is None:
                missed.append(sector)
                if sector in self.bad:
                    break
            parts.append(self._remember(sector, data or self.medium.get(sector, ZEROS)))
        self.notes.append("medium" if missed else "cache")
        self._pass_over(missed, sum(self.slow.get(sector, 0) for sector in missed))
        result = b"".join(parts)[lba % PER_SECTOR * LOGICAL :][: count * LOGICAL]
        if len(parts) < len(sectors):
            raise self._fail(max(lba, missed[-1] * PER_SECTOR), result)
        if missed and not from_medium:
            self._read_ahead(sectors.stop)
        return result

    def _pass_over(self, sectors: list[int], extra_s: float = 0.0) -> None:
        if sectors:
            self.wake()
            seek_s = self.traits.seek_s * (sectors[0] != self._head)
            self._spend(seek_s + len(sectors) * PHYSICAL / self.traits.bytes_per_s + extra_s)
            self._head = sectors[-1] + 1

    def _read_ahead(self, first: int) -> None:
        """It gives up, silently, at the first sector that would need a retry."""
        for sector in range(first, first + self.traits.read_ahead_bytes // PHYSICAL):
            if sector in self.bad or sector in self.slow:
                return
            if sector not in self.cache:
                self._remember(sector, self.medium.get(sector, ZEROS))
            self._head = sector + 1

    def _remember(self, sector: int, data: bytes) -> bytes:
        self.cache[sector] = data
        self.cache.move_to_end(sector)
        while len(self.cache) * PHYSICAL > self.traits.cache_bytes:
            self.cache.popitem(last=False)
        return data

    def _fail(self, lba: int, data: bytes = b"") -> UnreadableError:
        self._spend(self.traits.fail_s)
        self.pending.add(lba // PER_SECTOR)
        self.errors.append(lba)
        return UnreadableError(lba, data)

    def write(self, lba: int, data: bytes, *, to_medium: bool = False) -> None:
        """A part of a sector is merged with the rest of it, which must therefore read."""
        self.wake()
        head, tail = lba % PER_SECTOR, -(lba + len(data) // LOGICAL) % PER_SECTOR
        after = self.read(lba + len(data) // LOGICAL, tail) if tail else b""
        data = (self.read(lba - head, head) if head else b"") + data + after
        for index, sector in enumerate(sectors_of(lba - head, len(data) // LOGICAL)):
            self._dirty[sector] = data[index * PHYSICAL : (index + 1) * PHYSICAL]
            self._remember(sector, self._dirty[sector])
        if to_medium or not self.traits.write_cache or len(self._dirty) > len(self.cache):
            self.flush()

    def flush(self) -> None:
        dirty, self._dirty = self._dirty, {}
        self._pass_over(sorted(dirty))
        for sector, data in dirty.items():
            self.medium[sector] = data
            self.slow.pop(sector, None)
            if sector in self.leaky:
                self.bad.add(sector)
            elif sector in self.bad:
                self.bad.remove(sector)
                self.counts["reallocated"] += sector in self.pending
            self.pending.discard(sector)
            if not self.traits.keeps_written:
                self.cache.pop(sector, None)
