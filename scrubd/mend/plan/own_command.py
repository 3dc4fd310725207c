"""The command of this run, for a step that says to run it again."""

import click

from scrubd.core.text import shell_word

_LEFT_OUT = ("yes", "dry_run", "as_json", "config_path")  # as from every command that is printed


def own_command(**changes: object) -> str:
    """`changes` are new values for some of its parameters."""
    context, words = click.get_current_context(), ["scrubd-mend"]
    values = context.params | changes
    for parameter in context.command.params:
        given = values.get(parameter.name or "")
        if not given or parameter.name in _LEFT_OUT:
            continue
        for value in given if isinstance(given, tuple) else [given]:
            if isinstance(parameter, click.Option):
                words.append(parameter.opts[0])
            if value is not True:
                words.append(shell_word(str(value)))
    return " ".join(words)
