"""The owner who does as scrubd says, now and then and at the end of each life."""

import os
import re
import shlex
import time

from tests.life import admin, owner
from tests.life.steps import step
from tests.life.truth import meets, span_of
from tests.rigs.filesystems import run

_ROUNDS_MAX = 5
_REPLACE_IT = re.compile("put the copy in the file's place|replace (the whole|or delete the) file")


def _perfect_tree(life):
    """Return a backup of all files, as `rsync -a` would have made it before the damage."""
    tree = life.host.backups / life.new_name("tree-{}")
    tree.mkdir()
    for file in life.truth.files:
        (tree / file.name).write_bytes(file.content)
        os.utime(tree / file.name, ns=(time.time_ns(), file.modified_ns))
        for name in file.names[1:]:
            os.link(tree / file.name, tree / name)
    return tree


def _filled_in(life, word, words):
    """Return what the owner would type for a word in capitals."""
    if word == "FOLDER":
        return str(life.host.backups / life.new_name("repaired-{}"))
    if word == "BACKUP_FOLDER":
        return str(_perfect_tree(life))
    if word == "BACKUP_FILE" and "--file" in words:
        backup = _perfect_tree(life) / os.path.basename(words[words.index("--file") + 1])
        return str(backup) if backup.is_file() else word
    return word


def follow(life, command):
    """Run a command that scrubd has printed, unless it is one that its owner could not."""
    words = shlex.split(command)
    if words[0] == "umount":
        life.host.unmount()
        words = words[words.index("&&") + 1 :]
    words = [_filled_in(life, word, words) for word in words]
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
        to_replace = []
        for command in commands:  # which grows by what the commands themselves advise
            if said := follow(life, command):
                to_replace += [
                    life.truth.file_at(span_of(result))
                    for result in said.json.get("mends", ())
                    if _REPLACE_IT.search(result["message"])
                ]
            if said and said.exit_code:
                commands += [one for one in said.advice() if _whatever_the_name(one) not in seen]
                if "If that fails, add --lose-data" in said.text:
                    commands.append(f"{command} --lose-data")
                seen.update(map(_whatever_the_name, commands))
        _restore_by_hand(life, verdict, to_replace)
        for command in advised:
            if command not in commands:
                follow(life, command)
        life.host.unmount()  # some places can be mended only then
    life.last = verdict
    life.breaks("advice_comes_to_an_end", f"the data is not whole after {_ROUNDS_MAX} rounds")


def _restore_by_hand(life, verdict, to_replace):
    """The manual's way for a file with wrong bytes, or one that cannot be written in place."""
    findings = life.list_findings().json.get("errors", ())
    corrupt = [span_of(one) for one in findings if one["status"] == "corrupt"]
    listed = [span_of(one) for one in findings if one["status"] != "healed"]
    in_place = life.host.filesystem.mends_in_place
    for file in life.truth.files[:]:
        is_named = any(name in verdict.out for name in file.names)
        is_listed = any(meets(place, file.places) for place in listed)
        if file in life.truth.damaged_files():
            needs_it = file.wrong() or file in to_replace or not in_place
        else:  # the owner cannot know that it is sound
            needs_it = file.untraced or file in to_replace or (is_listed and not in_place)
        if needs_it and (is_named or is_listed):
            life.note(f"      restore {file.name}")
            (owner.restore if file.wrong() else owner.put_in_place)(life, file)
    has_rest = any(one["acknowledged"] and one["status"] == "corrupt" for one in findings)
    if has_rest and "touch -a" in life.verify(as_json=False).text:
        with life.using_files() as top:
            for file in life.truth.sound_files():
                if any(meets(place, file.places) for place in corrupt):
                    run("touch", "-a", top / file.name)
                    file.touched = True
    if corrupt:
        life.run("scrubd", "errors", "--ack", "--json")
