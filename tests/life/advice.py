"""The owner who does as scrubd says, now and then and at the end of each life."""

import os
import re
import shlex
import time

from tests.life import admin, owner
from tests.life.steps import step
from tests.life.truth import meets, span_of

_ROUNDS_MAX = 5


def _perfect_backup(life, path):
    """Return a copy of a file as `cp -p` would have made it before the damage."""
    name = os.path.basename(path or "")
    if not (file := next((file for file in life.truth.files if name in file.names), None)):
        return None
    backup = life.host.backups / life.new_name("{}") / name
    backup.parent.mkdir()
    backup.write_bytes(file.content)
    os.utime(backup, ns=(time.time_ns(), file.modified_ns))
    return str(backup)


def follow(life, command):
    """Run a command that scrubd has printed, unless it is one that its owner could not."""
    words = shlex.split(command)
    if "BACKUP_FILE" in words and "--file" in words:
        backup = _perfect_backup(life, words[words.index("--file") + 1])
        words[words.index("BACKUP_FILE")] = backup or "BACKUP_FILE"
    is_reckless = "--undo-changes" in words and not admin.may_undo(life)
    is_stale = any(word.startswith("/dev/") and word != life.host.device for word in words)
    if is_reckless or is_stale or any(word.isupper() for word in words):
        return None
    return life.run(*words, *["--yes"] * (words[0] == "scrubd-mend"), "--json")


@step(6, owner.writable, lambda life: life.advice, always=True)
def run_printed_command(life):
    command = life.advice.pop(life.random.randrange(len(life.advice)))
    life.truth.look()
    follow(life, command)
    return command


def _whatever_the_name(command):
    return re.sub(r" (/dev/|file-)\S+", " DISK", command)


def _is_green(said):
    if "checks" in said.disk:
        return said.calls_data_whole
    return said.disk.get("complete") and not said.disk["errors"]  # of a version without checks


def come_back_to_green(life):
    """With good backups, and a world that has calmed down, the advice must end in whole data."""
    if life.host.mounted == "ro":
        life.host.unmount()
    for _ in range(_ROUNDS_MAX):
        verdict = life.verify()
        life.list_findings()
        if _is_green(verdict):
            return
        advised = verdict.advice()
        if not (advised or verdict.disk.get("errors")):
            advised = life.verify(as_json=False).advice()  # its text has more than its JSON
        if any(one["trap"] for one in verdict.disk.get("errors", ())):
            life.host.start_service()
            life.run("scrubd", "errors", "--recheck", "--json")
            life.host.stop_service()
        commands = life.run("scrubd", "locate", "--json").advice()
        seen = set(map(_whatever_the_name, commands))
        for command in commands:  # which grows by what the commands themselves advise
            if (said := follow(life, command)) and said.exit_code:
                commands += [one for one in said.advice() if _whatever_the_name(one) not in seen]
                seen.update(map(_whatever_the_name, commands))
        _restore_by_hand(life, verdict)
        for command in advised:
            if command not in commands:
                follow(life, command)
        life.host.unmount()  # some places can be mended only then
    life.last = verdict
    life.breaks("advice_comes_to_an_end", f"the data is not whole after {_ROUNDS_MAX} rounds")


def _restore_by_hand(life, verdict):
    """The manual's way for a file that holds wrong bytes, which no `--from` can match."""
    findings = life.list_findings().json.get("errors", ())
    corrupt = [span_of(one) for one in findings if one["status"] == "corrupt"]
    listed = [span_of(one) for one in findings if one["status"] != "healed"]
    for file in life.truth.files[:]:
        is_named = any(name in verdict.out for name in file.names)
        is_suspect = file.wrong() or (file.untraced and file not in life.truth.damaged_files())
        if is_suspect and (is_named or any(meets(place, file.places) for place in listed)):
            life.note(f"      restore {file.name}")
            owner.restore(life, file)
    if corrupt:
        life.run("scrubd", "errors", "--ack", "--json")
