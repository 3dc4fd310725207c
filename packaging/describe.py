"""Prints what the package says of the command line, from the commands themselves.

`manual` gives scrubd(8) for scdoc, and `mend-manual` scrubd-mend(8).
`bash`, `zsh` and `fish` give that shell's completion.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import click
from click.shell_completion import get_completion_class

from scrubd.cli.main import cli
from scrubd.mend.main import command as mend

TEMPLATE = Path(__file__).with_name("scrubd.8.scd")


def manual() -> str:
    commands = "\n\n".join(_subcommands(click.Context(cli, info_name="scrubd")))
    return TEMPLATE.read_text().replace("@COMMANDS@", commands)


def mend_manual() -> str:
    options = "\n\n".join(_options(click.Context(mend, info_name="scrubd-mend")))
    return TEMPLATE.with_name("scrubd-mend.8.scd").read_text().replace("@OPTIONS@", options)


def completion(shell: str) -> str:
    completer = get_completion_class(shell)
    if completer is None:
        raise SystemExit(f"error: no completion for {shell}")
    script = completer(cli, {}, "scrubd", "_SCRUBD_COMPLETE").source()
    # zsh loads the file at the first Tab. Debian 12's click only defines the function there.
    if shell == "zsh" and "loadautofunc" not in script:
        script += '\n_scrubd_completion "$@"'
    return script


def _subcommands(parent: click.Context) -> Iterator[str]:
    if isinstance(group := parent.command, click.Group):
        for name in group.list_commands(parent):
            command = group.get_command(parent, name)
            if command and not command.hidden:
                context = click.Context(command, parent, name)
                yield from _paragraphs(context)
                yield from _subcommands(context)


def _paragraphs(context: click.Context) -> Iterator[str]:
    command = context.command
    yield "## " + " ".join([context.command_path, *command.collect_usage_pieces(context)])
    for paragraph in re.split(r"\n\n+", inspect.cleandoc(command.help or "")):
        if paragraph.startswith("\b\n"):  # click's mark for lines to keep as they are.
            yield "```\n" + paragraph[2:].replace("\\", "\\\\") + "\n```"
        else:
            yield _escaped(paragraph)
    yield from _options(context)


def _options(context: click.Context) -> Iterator[str]:
    for parameter in context.command.params:
        if record := parameter.get_help_record(context):
            names, meaning = record
            yield f"*{_escaped(names)}*\n\t{_escaped(meaning)}".rstrip()


def _escaped(text: str) -> str:
    """One line in which scdoc finds no markup."""
    return re.sub(r"^[-.#;|\[\]`]|[\\*_]", r"\\\g<0>", " ".join(text.split()))


if __name__ == "__main__":
    page = {"manual": manual, "mend-manual": mend_manual}.get(sys.argv[1])
    print(page() if page else completion(sys.argv[1]))
