"""The idle gate: read only while nobody else does, or for a small share of a busy disk's time."""

from dataclasses import dataclass, field
from typing import NamedTuple

from scrubd.config.settings import Policy
from scrubd.policy.schedule.pace import LONG_AGO_S

PATIENCE_S = 10.0
_WAIT_S_MIN = 1e-4
_POLL_S_MIN = 0.005
_POLL_S_MAX = 1.0
_BLIND_AFTER_READS = 3
_UNDER_WAY_S_MAX = 0.5
_TURN_S = 0.03
_TOGETHER_S = 0.1  # requests this close to the first of a spell count as one with it
_MEETINGS_FREE, _MEETINGS_OWED_MAX = 2.0, 5.0
_JOB_S_PER_SPELL, _JOB_S_MAX = 10.0, 100.0
_PAUSE_FADES = 0.98  # with each spell
_BRISK_PAUSE_S_MAX, _PAUSE_WEIGHT = 2.0, 1 / 8  # beside such a pause, one read's time is nothing
_JOB_ENDED_S_MAX = 25.0  # after 30 s of silence, a sleeper may no longer be read


class Counters(NamedTuple):
    """A disk's I/O so far, as the kernel counts it. Sectors are 512 bytes on every disk."""

    read_sectors: int
    changed_sectors: int  # written or discarded
    other_requests: int  # writes, discards and flushes, some of which move no data
    in_flight: int
    read_ms: int = 0  # the time that finished reads took, summed
    read_requests: int = 0

    def requests_since(self, before: "Counters", *, with_reads: bool) -> int:
        reads = self.read_requests - before.read_requests if with_reads else 0
        return max(self.other_requests - before.other_requests + reads, 0)


class Use(NamedTuple):
    """What others did since the last look."""

    read: bool = False
    wrote: bool = False
    touched: bool = False  # either of those, a flush, or a request under way
    in_flight: int = 0
    requests: int = 0  # that have ended, and are known not to be scrubd's own


UNUSED = Use()


class Traffic:
    """Tells one reader's own I/O from all the rest."""

    def __init__(self) -> None:
        self._last: Counters | None = None
        self._own_sectors = 0
        self._unseen_reads = 0

    @property
    def blind(self) -> bool:
        """scrubd's own reads do not show in the counters, so those of others will not either."""
        return self._unseen_reads >= _BLIND_AFTER_READS

    def note_own_read(self, length_bytes: int) -> None:
        self._own_sectors += length_bytes // 512

    def look(self, now: Counters) -> Use:
        last, self._last = self._last, now
        own_sectors, self._own_sectors = self._own_sectors, 0
        if last is None or now.read_sectors < last.read_sectors:
            return Use(touched=True, in_flight=now.in_flight)  # no baseline: assume the worst
        read_sectors = now.read_sectors - last.read_sectors
        if read_sectors:
            self._unseen_reads = 0
        elif own_sectors:
            self._unseen_reads += 1
        read = read_sectors > own_sectors
        wrote = now.changed_sectors > last.changed_sectors
        if read or wrote or now.in_flight or now.other_requests != last.other_requests:
            return Use(read, wrote, True, now.in_flight)
        return UNUSED


class Ledger:
    """Tells other people's reads of a drive from those of all parts of scrubd together."""

    def __init__(self) -> None:
        self.others_sectors = 0
        self._read_sectors: int | None = None
        self._under_way_sectors = 0
        self._excused_sectors = 0  # scrubd's own, which the counters have yet to show

    def begin(self, sectors: int) -> None:
        """Some part of scrubd is about to read this much at most."""
        self._under_way_sectors += sectors
        self._excused_sectors += sectors

    def end(self, sectors: int) -> None:
        self._under_way_sectors -= sectors

    def settle(self, read_sectors: int) -> None:
        last, self._read_sectors = self._read_sectors, read_sectors
        new = 0 if last is None else max(read_sectors - last, 0)
        self.others_sectors += max(new - self._excused_sectors, 0)
        self._excused_sectors = min(max(self._excused_sectors - new, 0), self._under_way_sectors)


class SearchTraffic:
    """Tells other people's I/O from scrubd's, of which only the sectors requested so far are known.

    A request in flight may be anyone's, so those of others show once they have ended.
    """

    def __init__(self) -> None:
        self._last: tuple[Counters, int] | None = None
        self._awaited_sectors = 0
        self._requested_s = LONG_AGO_S

    def look(self, now: Counters, own_sectors: int, now_s: float) -> Use:
        before, self._last = self._last, (now, own_sectors)
        if before is None:
            return Use(touched=True)
        last, last_own_sectors = before
        if requested := max(own_sectors - last_own_sectors, 0):
            self._requested_s = now_s
        awaited = self._awaited_sectors + requested - (now.read_sectors - last.read_sectors)
        # What does not turn up went to another disk, such as the one that holds the tools.
        under_way = now.in_flight and now_s - self._requested_s < _UNDER_WAY_S_MAX
        self._awaited_sectors = max(awaited if under_way else min(awaited, requested), 0)
        # A flush alone is no sign of others: the ext4 tools send one, although they only read.
        return Use(touched=awaited < 0 or now.changed_sectors != last.changed_sectors)


def is_disturbed(before: Counters, after: Counters, own_sectors: int, duration_s: float) -> bool:
    """Say whether something other than the disk may explain the time that a read took."""
    read_sectors = after.read_sectors - before.read_sectors
    if read_sectors <= 0:  # the kernel counts nothing here
        return False
    shared = read_sectors > own_sectors or after.other_requests != before.other_requests
    frozen = (after.read_ms - before.read_ms) / 1000 < duration_s / 2
    return shared or frozen or after.in_flight > 0


@dataclass
class _Spell:
    began_s: float
    met: bool
    counted: bool = False


@dataclass
class Meetings:
    """Keeps the share of other people's requests that meet a read of scrubd's to `busy_share`.

    A job that pauses between its requests leaves the disk idle, and yet each of them would find
    scrubd reading. So each request earns `busy_share` of a meeting, and while more have been had
    than earned, scrubd sits the pauses out. Then it takes one whole pause, and not a little of
    each, since even a read that nobody meets leaves the heads far from the job's data.

    A spell is a run of looks that all find the disk in use. It has met a read if it begins with
    the look that follows one, so the read itself need not show in any counter.
    """

    _owed: float = -_MEETINGS_FREE
    _pause_s: float = 0.0  # the longest that the job has made of late
    _usual_pause_s: float = 0.0
    _job_until_s: float = LONG_AGO_S  # spells that are rarer than one in ten seconds are no job
    _just_read: bool = False
    _quiet_s: float = 0.0  # between the last spell and the last look that found no use
    _spell: _Spell | None = None
    _used_s: float = LONG_AGO_S

    def note_read(self) -> None:
        self._just_read = True

    def note_use(self, use: Use, now_s: float, busy_share: float) -> None:
        just_read, self._just_read = self._just_read, False
        if not use.touched:
            self._spell, self._quiet_s = None, now_s - self._used_s
            return
        spell = self._spell = self._spell or _Spell(now_s, met=just_read)
        # Until a request has ended, what is in flight may be the tail of scrubd's own read.
        if not use.requests:
            return
        if not spell.counted:
            spell.counted = True
            self._note_spell(now_s)
            self._owed += spell.met - busy_share
        elif now_s - spell.began_s > _TOGETHER_S:
            self._owed -= use.requests * busy_share
        self._owed = min(max(self._owed, -_MEETINGS_FREE), _MEETINGS_OWED_MAX)
        self._used_s = now_s

    def _note_spell(self, now_s: float) -> None:
        if now_s >= self._job_until_s:
            self._owed, self._pause_s, self._job_until_s = -_MEETINGS_FREE, 0.0, now_s
        else:
            weight = _PAUSE_WEIGHT if self._pause_s else 1.0
            self._usual_pause_s += weight * (self._quiet_s - self._usual_pause_s)
            self._pause_s = max(self._pause_s * _PAUSE_FADES, self._quiet_s)
        self._job_until_s = min(self._job_until_s + _JOB_S_PER_SPELL, now_s + _JOB_S_MAX)

    def too_many(self, now_s: float, *, hurried: bool) -> bool:
        """Say whether to stand back. A job has ended once it is silent for two of its pauses."""
        if hurried and self._usual_pause_s > _BRISK_PAUSE_S_MAX:
            return False
        return self._owed > 0 and now_s - self._used_s < min(2 * self._pause_s, _JOB_ENDED_S_MAX)


def _poll_s(policy: Policy) -> float:
    return min(max(policy.idle_wait_s / 2, _POLL_S_MIN), _POLL_S_MAX)


@dataclass
class Gate:
    """Time spent waiting adds up, and each read pays off as much as `busy_share` prices it at.

    Once ten seconds are outstanding, a read goes ahead whoever uses the disk. So gaps that let
    only a read or two through give no less than a disk with no gaps; a longer gap clears the sum.
    A few more reads follow it if nobody comes, since each turn draws the heads away.
    """

    sharing: bool = False  # the disk is too busy to wait for, and scrubd takes its `busy_share`
    standing_back: bool = False  # too many requests of others have met its reads
    _meetings: Meetings = field(default_factory=Meetings)
    _used_s: float = LONG_AGO_S
    _in_flight: int = 0
    _asked_s: float = LONG_AGO_S
    _waiting: bool = False
    _waited_s: float = 0.0  # since the last read
    _stood_back_s: float = 0.0  # of that
    _outstanding_s: float = 0.0
    _turn_until_s: float = LONG_AGO_S

    def note_use(self, use: Use, now_s: float, policy: Policy) -> None:
        self._meetings.note_use(use, now_s, policy.busy_share)
        self._in_flight = use.in_flight
        if use.touched:
            self._used_s, self._turn_until_s = now_s, LONG_AGO_S

    def in_use_s(self, now_s: float, policy: Policy) -> float:
        """Return 0 if the disk has been quiet for `idle_wait`, or else when to look again."""
        left_s = policy.idle_wait_s - (now_s - self._used_s)
        if left_s <= 0 and not self._in_flight:
            return 0.0
        return max(min(_poll_s(policy), left_s), _POLL_S_MIN)

    def wait_s(
        self,
        now_s: float,
        policy: Policy,
        *,
        blind: bool = False,
        brief: bool = False,
        hurried: bool = False,
    ) -> float:
        """Return how long to wait before looking again, or 0 to read now.

        For a `brief` piece of work that someone awaits, any idle moment will do. A pass that is
        `hurried` would take weeks beside a mere journal, so it stands back only for a brisk job.
        """
        self._count_wait(now_s)
        self.standing_back = not brief and self._meetings.too_many(now_s, hurried=hurried)
        poll_s = _poll_s(policy) if blind else self.in_use_s(now_s, policy)
        if not poll_s:
            if now_s - self._used_s >= 2 * policy.idle_wait_s:
                self._outstanding_s, self.sharing = 0.0, False
            if not self.standing_back:
                self._waiting = self.sharing = False
                return 0.0
            poll_s = _poll_s(policy)
        patience_s = 0.0 if blind else max(PATIENCE_S, 2 * policy.idle_wait_s)
        self._outstanding_s = min(self._outstanding_s, patience_s + poll_s)
        due_in_s = patience_s - self._outstanding_s
        is_due = due_in_s < _WAIT_S_MIN
        self.sharing |= is_due
        if is_due and policy.busy_share and not blind:
            self._turn_until_s = now_s + _TURN_S
        self._waiting = not (is_due and policy.busy_share) and now_s >= self._turn_until_s
        if not self._waiting:
            return 0.0
        return poll_s if is_due else min(poll_s, due_in_s)

    def _count_wait(self, now_s: float) -> None:
        elapsed_s, self._asked_s = now_s - self._asked_s, now_s
        if elapsed_s > PATIENCE_S:  # nobody was looking, so there may have been gaps
            self._outstanding_s, self._waited_s, self.sharing = 0.0, 0.0, False
        elif self._waiting:
            self._outstanding_s += elapsed_s
            self._waited_s += elapsed_s
            self._stood_back_s += elapsed_s * self.standing_back

    def note_read(self, duration_s: float, now_s: float, policy: Policy) -> float:
        """Note a read that ended. Return its time, with the wait that `busy_share` explains."""
        self._meetings.note_read()
        waited_s, self._waited_s, self._asked_s = self._waited_s, 0.0, now_s
        stood_back_s, self._stood_back_s = self._stood_back_s, 0.0
        if not policy.busy_share:
            return duration_s
        # Part of the read's time was spent behind the requests that were already under way.
        served_s = duration_s * max(0.25, 2 / (2 + 0.75 * self._in_flight))
        price_s = max(served_s / policy.busy_share - duration_s, 0.0)
        self._outstanding_s -= (
            price_s if self.sharing else min(price_s, max(self._outstanding_s, 0))
        )
        return duration_s + min(waited_s, price_s + stood_back_s)
