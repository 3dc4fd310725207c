"""Puts the state of all disks into one message: the gravest by name, and the rest in numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence

from scrubd.advice.conditions import CONDITIONS, conditions_of, troubles_of
from scrubd.advice.health import SHOWN_LEVELS, shown_level
from scrubd.advice.protection import percent
from scrubd.advice.steps import headline
from scrubd.advice.wording import ago, last_read, shown_name, shown_state
from scrubd.core.text import counted
from scrubd.daemon.notify.message import BODY_CHARACTERS_MAX, TONES, Message, shortened
from scrubd.status import DiskStatus

_NAMED_MAX, _PHRASES_MAX, _NAME_CHARACTERS_MAX = 12, 2, 48
_WARNING_CHARACTERS_MAX = 160


def summary_of(
    disks: list[DiskStatus], host: str, *, has_fault: bool, warnings: Sequence[str] = ()
) -> Message:
    """`has_fault` is about scrubd itself, and `warnings` about the config and the devices."""
    title = f"Summary from scrubd on {host}"
    if not disks:
        return Message(
            "warning", f"{title}: no disks are being scrubbed", "To see why: scrubd plan"
        )
    verdict, tone = headline(disks, has_fault=has_fault)
    verdict, _, more = verdict.removesuffix(".").partition(". ")
    opening = [f"{more}."] if more else []
    is_troubled = any(map(troubles_of, disks))
    if has_fault and is_troubled:
        opening.append("scrubd itself needs attention too.")
    is_protected = any(map(_shares, disks))
    ending = [] if is_protected else ["No signatures or parity are kept."]
    if warnings:  # such as of a disk that is in the config, but has never been found
        others = f" (and {len(warnings) - 1:,} more)" if warnings[1:] else ""
        ending.append(f"Warning: {shortened(warnings[0], _WARNING_CHARACTERS_MAX)}{others}")
        tone = "info" if tone == "good" else tone
    if has_fault or is_troubled:
        ending.append("What to do: scrubd status")
    disks = sorted(disks, key=_rank)
    for count in range(min(len(disks), _NAMED_MAX), -1, -1):
        named = [_about_one(disk, is_protected) for disk in disks[:count]]
        body = "\n".join([*opening, *named, *_about_rest(disks[count:]), *ending])
        if len(body) <= BODY_CHARACTERS_MAX:
            break
    return Message(TONES[tone][0], f"{title}: {verdict[0].lower()}{verdict[1:]}", body)


def _rank(disk: DiskStatus) -> tuple[int, float]:
    """Among disks of one condition, that which has gone unread longest comes first."""
    gravest = min(map(CONDITIONS.index, conditions_of(disk)), default=len(CONDITIONS))
    return gravest, disk.last_pass_at or 0


def _shares(disk: DiskStatus) -> dict[str, float]:
    shares = {"signatures": disk.protection.signed_share, "parity": disk.protection.parity_share}
    return {name: share for name, share in shares.items() if share is not None}


def _about_one(disk: DiskStatus, with_protection: bool) -> str:
    rows = troubles_of(disk) or [row for row in conditions_of(disk) if row.kind != "watch"]
    phrases = [row.phrase for row in rows[:_PHRASES_MAX]]
    if shown_state(disk) == "unplugged" and not phrases:
        phrases = ["is unplugged"]
    facts = [
        f"health {shown_level(disk)}",
        f"read in full {last_read(disk)}" if disk.last_pass_at else "not yet read in full",
    ]
    if with_protection:
        shares = [f"{name} {percent(share)}" for name, share in _shares(disk).items()]
        facts += shares or ["not protected"]
    name = shortened(shown_name(disk), _NAME_CHARACTERS_MAX)
    subject = f"{name} {', and '.join(phrases)};" if phrases else f"{name}:"
    return f"{subject} {', '.join(facts)}."


def _about_rest(disks: list[DiskStatus]) -> Iterator[str]:
    if not disks:
        return
    levels = Counter(map(shown_level, disks))
    health = ", ".join(f"{one} for {levels[one]}" for one in SHOWN_LEVELS if levels[one])
    yield f"{counted(len(disks), 'more disk')}: health {health}."
    if troubled := sum(bool(troubles_of(disk)) for disk in disks):
        yield f"Of these, {counted(troubled, 'needs', 'need')} attention."
    if reads := [disk.last_pass_at for disk in disks if disk.last_pass_at]:
        yield f"Read in full: {len(reads)} of them, the earliest {ago(min(reads))}."
    else:
        yield "None of them has been read in full yet."
    for name in ("signatures", "parity"):
        if shares := [_shares(disk)[name] for disk in disks if name in _shares(disk)]:
            yield f"With {name}: {len(shares)} of them, each at least {percent(min(shares))}."
