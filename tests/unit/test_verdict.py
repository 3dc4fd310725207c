"""The verdict of `scrubd verify`, from the facts of a verification."""

from dataclasses import replace

import pytest

from scrubd.core.codec import Timestamp, decode, encode
from scrubd.core.reads import Outcome
from scrubd.core.units import GIB, MIB
from scrubd.disk.verdict import judged, unverified, verdict_of
from scrubd.policy.differences import Tally
from scrubd.policy.erasure import Erasure
from scrubd.policy.failed_reads import FailedReads
from scrubd.policy.health.verdict import Health
from scrubd.policy.smart.summary import SmartSummary
from scrubd.store.records import Relative, Verification, VerifyRequest

SIZE_BYTES = 4_000_787_030_016
REQUEST = VerifyRequest("token", "/dev/sdx")
BEGUN = Verification(REQUEST, Timestamp(0))
SOUND = replace(BEGUN, read_through=True, size_bytes=SIZE_BYTES, done_bytes=SIZE_BYTES)
SIGNED = {"signatures": True, "verified_share": 1.0}
ZEROS = {"erasure": Erasure(pattern="00")}
HISTORY = {"health": Health("watch", ("It has had errors before.",))}
PARTITION = {"request": replace(REQUEST, part="a partition")}
STOPPED = {"problem": "it was interrupted", "read_through": False, "done_bytes": GIB}
RELATIVE = Relative("A-part1", "SERIAL", HISTORY["health"], corrupt=True)
KIN = {"request": replace(REQUEST, relatives=(RELATIVE,))}
UNREAD = {"read": "not shown", "data": "not shown", "drive": "not shown"}
TOO_SMALL = {"size": "not shown", "data": "not shown"}
UNEXPLAINED = {"signatures": "not shown", "data": "not shown"}
DAMAGED = {"data": "failed", "drive": "failed"}

# What differs from a sound disk, and the checks that are then not proven.
CASES = {
    "sound": ({}, {}),
    "with SMART": ({"smart_expected": True, "smart_after": SmartSummary()}, {}),
    "signed": (SIGNED, {}),
    "interrupted": (STOPPED, UNREAD),
    "ended with no cause": ({"read_through": False}, UNREAD),
    "a range was skipped": ({"unread_bytes": MIB}, UNREAD),
    "maybe swapped": ({"unproven_returns": 2}, UNREAD),
    "unreadable": (HISTORY | {"unreadable_bytes": 512}, DAMAGED | {"read": "failed"}),
    "corrupt": (HISTORY | {"corrupt_bytes": MIB}, DAMAGED),
    "healed": (HISTORY, {"drive": "failed"}),
    "healed, and interrupted": (HISTORY | STOPPED, UNREAD | {"drive": "failed"}),
    "corrupt by its partition's record": (KIN, DAMAGED),
    "in that drive's dock": (KIN | {"smart_before": SmartSummary(serial="OTHER")}, {}),
    "written meanwhile": ({"written": True}, {}),
    "with flash kept spare": ({"total_bytes": 2 * SIZE_BYTES}, {}),
    "erased namespace": (ZEROS | {"total_bytes": 2 * SIZE_BYTES}, {"erased": "not shown"}),
    "erased, and written": (ZEROS | {"written": True}, {"erased": "not shown"}),
    "weak": ({"weak_places": 1}, {"drive": "failed"}),
    "cable": ({"cable": True}, {"drive": "failed"}),
    "a failed read": ({"failures": FailedReads(lone=1)}, {"drive": "failed"}),
    "a failed read, not yet looked into": (STOPPED | {"failures": FailedReads(lone=1)}, UNREAD),
    "one outage": ({"failures": FailedReads(outages=1), "failed_reads": 9}, {}),
    "two outages": ({"failures": FailedReads(outages=2)}, {"drive": "not shown"}),
    "SMART fell silent": ({"smart_expected": True}, {"drive": "not shown"}),
    "cut short by its bridge": ({"drive_bytes": SIZE_BYTES + 2048 * GIB}, TOO_SMALL),
    "a bridge hides a sector": ({"drive_bytes": SIZE_BYTES + 512}, {}),
    "an enclosure has a CD": ({"drive_bytes": SIZE_BYTES + 700 * MIB}, {}),
    "larger than its first member": ({"drive_bytes": SIZE_BYTES // 2}, {}),
    "a partition": (PARTITION | {"drive_bytes": 2 * SIZE_BYTES}, {}),
    "resized": ({"other_size_bytes": SIZE_BYTES + 512}, TOO_SMALL),
    "a finding past its end": ({"cut_off_findings": 1}, {"data": "not shown"}),
    "findings were lost": ({"findings_lost": True}, {"data": "not shown"}),
    "never compared": ({"signatures": True}, UNEXPLAINED),
    "unsorted": (SIGNED | {"differences": Tally(unsorted_bytes=MIB)}, UNEXPLAINED),
    "not looked into": (SIGNED | {"differences": Tally(problem="it is locked")}, UNEXPLAINED),
    "signatures not stored": (SIGNED | {"signatures_problem": "full"}, {"recorded": "not shown"}),
    "erased": (ZEROS | {"signatures": True}, {}),
    "erased, with a history": (ZEROS | HISTORY, {"drive": "failed"}),
    "erased, a few sectors hidden": (ZEROS | {"drive_bytes": SIZE_BYTES + 32 * MIB}, {}),
    "erased, much hidden": (
        ZEROS | {"drive_bytes": SIZE_BYTES + 700 * MIB},
        TOO_SMALL | {"erased": "not shown"},
    ),
    "erased partition": (ZEROS | PARTITION, {"erased": "not shown"}),
    "erased in part": (ZEROS | STOPPED, UNREAD | {"erased": "not shown"}),
    "erased, and shrunk": (
        ZEROS | {"cut_off_findings": 1},
        {"data": "not shown", "erased": "not shown"},
    ),
    "not erased": ({"erasure": Erasure(pattern="00", first_other_bytes=0)}, {"erased": "failed"}),
}


def open_checks(result):
    return {check.name: check.result for check in result.checks if not check.holds}


def text_of(result, name):
    return next(check.text for check in result.checks if check.name == name)


@pytest.mark.parametrize("case", CASES)
def test_each_fact_bears_on_its_own_checks(case):
    facts, expected = CASES[case]
    result = judged(replace(SOUND, **facts))
    assert open_checks(result) == expected
    verdict = "failed" if "failed" in expected.values() else "incomplete" if expected else "passed"
    assert verdict_of(result.checks) == verdict
    assert not result.erasure or result.erasure.erased == ("erased" not in expected)
    assert judged(decode(Verification, encode(result))).checks == result.checks


def test_nothing_passes_by_default():
    assert verdict_of(judged(BEGUN).checks) == verdict_of(()) == "incomplete"
    assert {check.result for check in unverified("no such disk", erased=True)} == {"not shown"}


def test_no_further_fault_makes_a_verdict_better():
    ranks = ["passed", "incomplete", "failed"]
    faults = {"cable": True, "weak_places": 3, "unreadable_bytes": 512, "corrupt_bytes": MIB}
    faults |= HISTORY | {"failures": FailedReads(lone=30), "other_size_bytes": GIB}
    for facts, _ in CASES.values():
        before = replace(SOUND, **facts)
        for name, value in faults.items():
            both = judged(before), judged(replace(before, **{name: value}))
            first, second = (ranks.index(verdict_of(result.checks)) for result in both)
            assert first <= second, (facts, name)


def test_a_result_that_is_not_saved_does_not_pass():
    assert open_checks(judged(SOUND, "the disk is full")) == {"recorded": "not shown"}


def test_a_healed_disk_is_told_that_its_data_is_whole_and_what_is_against_it():
    result = judged(replace(SOUND, **HISTORY))
    assert text_of(result, "data").startswith("The data is whole")
    assert "It has had errors before." in text_of(result, "drive")


@pytest.mark.parametrize(
    ("reads", "outages", "lone"),
    [
        (".x..x.", 0, 2),
        (".xxxxx.", 1, 0),
        (".xx.xxx.", 1, 0),
        (".xx. .xx.", 2, 0),
        (".xx  xx.", 1, 0),
        (".xx.x.", 1, 1),
        (".g.", 1, 0),
        (".xg.", 1, 0),
    ],
)
def test_failed_reads_are_an_outage_only_if_the_disk_did_not_answer_elsewhere(reads, outages, lone):
    """A dot is a good read, x a failed one, g one that found the disk gone, a space an hour."""
    failures, now_s = FailedReads(), 0
    for read in reads:
        now_s += 3600 if read == " " else 1
        if read != " ":
            failures.note_read({".": Outcome.OK, "x": Outcome.BAD, "g": Outcome.GONE}[read], now_s)
    assert (failures.outages, failures.lone) == (outages, lone)
