"""What scrubd must know after a command, and what the owner has let it forget."""

from tests.life import product
from tests.life.truth import Reading


def learn_from(life, said):
    truth = life.truth
    if advice := said.advice():
        life.advice = advice
    if said.command == "verify":
        _after_verify(life, said)
    elif said.command == "parity make" and said.json:
        truth.parity_writes_before = said.writes_before
        for file in truth.sound_files():
            file.in_parity = _reading(life, file, said)
    elif said.command == "errors" and said.json:
        truth.listed, truth.fresh = said.json, []
        truth.listed_after_writes = said.writes_before
    if "--ack" in said.words:
        _after_acknowledgement(truth)
    if life.host.service:
        truth.unsettled = truth.read_unwatched = True


def _reading(life, file, said):
    is_still = life.host.mounted != "rw" and not product.clocks.wall_ahead_s
    return Reading(file.held, said.writes_before, file.old or is_still)


def _after_verify(life, said):
    truth = life.truth
    is_stored = not said.has_check("recorded", "not shown")
    truth.resized &= not (is_stored and said.out)
    if said.calls_data_whole and life.host.policy["signatures"] and is_stored:
        for file in truth.files:
            file.signed = None if file.exempt else _reading(life, file, said)
        truth.unsettled = truth.read_unwatched = False
        truth.protected = said.has_check("parity", "proven")
        return
    truth.unsettled = True
    truth.read_unwatched |= not said.json
    for file in truth.files:
        is_named = file.signed and any(name in said.out for name in file.names)
        if is_named and truth.could_be_a_write(file, file.signed):
            file.signed = None  # it was not compared, and scrubd has said so


def _after_acknowledgement(truth):
    if truth.unsettled or truth.state_damaged or truth.table_damaged:
        for file in truth.files:
            file.exempt |= file.touched and bool(file.wrong())
            file.signed = None
        truth.protected = False
    truth.unacknowledged = []
    truth.state_damaged = truth.table_damaged = False
