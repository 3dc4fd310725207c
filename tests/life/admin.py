"""What the owner does with scrubd."""

import signal
import subprocess

from tests.life import owner
from tests.life.steps import has_findings, has_parity, not_serving, plugged, serving, step, whole
from tests.life.truth import BLOCK, MIB, meets, span_of
from tests.rigs.wait import wait_until


def _is_known(life):
    """scrubd has the disk on record."""
    return any("scrubd verify" in line for line in life.story)


def _listed_files(life, status):
    """Return the files that the open findings lie in."""
    places = [span_of(one) for one in life.truth.listed["errors"] if one["status"] == status]
    return [f for f in life.truth.damaged_files() if any(meets(p, f.places) for p in places)]


def _backups_to_use(life):
    files = _listed_files(life, "unreadable")
    return [backup for backup in life.truth.backups if backup.file in files]


def path_of(life, file):
    """As scrubd names it: from the top of the filesystem, unless that is mounted."""
    return life.host.top / file.name if life.host.mounted else f"/{file.name}"


@step(lambda life: 0.5 + 7 * min(life.unverified_steps, 4), plugged, always=True)
def verify(life):
    life.verify(as_json=life.random.random() < 0.85)


@step(1, plugged, lambda life: not life.host.mounted)
def verify_while_open(life):
    with open(life.host.device, "rb") as disk:
        holder = subprocess.Popen(["sleep", "600"], stdin=disk)
    try:
        if life.verify().disk.get("in_use", "unknown") is None:
            life.breaks("an_open_disk_is_in_use", "it may be unplugged while a program has it open")
    finally:
        holder.kill()
        holder.wait()


@step(lambda life: 6 if life.truth.traps else 1.5, plugged)
def scan(life):
    life.run("scrubd", "scan", life.host.device, "--json")


@step(1, _is_known)
def status(life):
    life.run("scrubd", "status", "--json")


@step(3, whole, has_findings)
def locate(life):
    life.run("scrubd", "locate", "--json")


@step(2, has_findings)
def acknowledge(life):
    life.run("scrubd", "errors", "--ack", "--json")


@step(2, plugged, serving, has_findings)
def recheck(life):
    life.run("scrubd", "errors", "--recheck", "--json")


@step(8, owner.writable, lambda life: _listed_files(life, "corrupt"))
def restore_and_acknowledge(life):
    files = _listed_files(life, "corrupt")
    names = ", ".join(file.name for file in files)
    for file in files:
        owner.restore(life, file)
    life.run("scrubd", "errors", "--ack", "--json")
    return names


@step(2, not_serving)
def start_service(life):
    life.host.start_service()


@step(1.5, serving, always=True)
def stop_service(life):
    life.host.stop_service()


def configure(life, **policy):
    host = life.host
    host.configure(**policy)
    life.truth.protected = False
    if host.service:
        reloads = host.read("log").count("config reloaded")
        host.service.send_signal(signal.SIGHUP)
        wait_until(lambda: host.read("log").count("config reloaded") > reloads, what="the reload")
    return str(policy)


@step(1.5)
def change_segment(life):
    size_bytes = life.random.choice((MIB // 4, MIB // 2, MIB, 2 * MIB))
    life.truth.segment_bytes = max(life.truth.segment_bytes, size_bytes)
    return configure(life, segment=f"{size_bytes // 1024}KiB")


@step(
    lambda life: 0.3 if life.host.policy["signatures"] else 1,
    lambda life: not life.host.policy["parity"],
)
def switch_signatures(life):
    return configure(life, signatures=not life.host.policy["signatures"])


@step(lambda life: 2 if has_parity(life) else 6, whole)
def make_parity(life):
    host = life.host
    life.run("scrubd", "parity", "make", host.device, "-o", host.parity, "--size", "3MiB", "--json")


@step(1.5, whole, has_parity)
def check_parity(life):
    life.run("scrubd", "parity", "check", life.host.device, life.host.parity, "--json")


def may_undo(life):
    """The manual allows `--undo-changes` only on a disk that has not been written since."""
    return life.truth.parity_writes_before == len(life.truth.writes)


@step(10, owner.writable, has_parity, has_findings)
def mend_from_parity(life):
    life.host.unmount()
    life.truth.look()
    life.mend("--parity", life.host.parity, *["--undo-changes"] * may_undo(life))


@step(14, owner.writable, _backups_to_use, always=True)
def mend_from_backup(life):
    backup = life.random.choice(_backups_to_use(life))
    file, truth = backup.file, life.truth
    bad = [place for place in truth.failing() if meets(place, file.places)]
    listed = [span_of(one) for one in truth.listed["errors"] if one["status"] == "unreadable"]
    is_ordinary = (
        life.host.filesystem.mends_in_place
        and not (file.edited or life.host.state_is_full or life.host.names_swapped)
        and backup.content == file.content == file.held
        and len(file.content) > 16 * BLOCK
        and life.host.mounted != "ro"
        and not any(meets(trap, listed) for trap in truth.traps)
        and all(meets(place, listed) and not meets(place, truth.marginal) for place in bad)
    )
    words = "--from", backup.path, "--file", path_of(life, file)
    said = life.mend(*words)
    if truth.resized and said.exit_code == 1 and "scrubd verify" in said.err:
        life.verify()  # as it advises for a disk that has changed its size
        life.list_findings()
        said = life.mend(*words)
    healed = [span_of(result) for result in said.results("healed")]
    if is_ordinary and not all(meets(place, healed) for place in bad):
        life.breaks("an_ordinary_backup_heals", f"{file.name} is not healed by a true copy")
    return f"{file.name}, from a {'true' if backup.content == file.content else 'stale'} copy"


@step(2, owner.writable, has_findings)
def mend_free_space(life):
    life.mend("--zero", *["--fill-free-space"] * bool(life.host.mounted))


@step(2, owner.writable, lambda life: _listed_files(life, "unreadable"))
def give_up_data(life):
    file = life.random.choice(_listed_files(life, "unreadable"))
    life.mend("--zero", "--lose-data", "--file", path_of(life, file))
    return file.name


@step(5, owner.writable, lambda life: life.truth.listed["weak"])
def refresh_weak_places(life):
    life.mend("--refresh", *["--fill-free-space"] * bool(life.host.mounted))
