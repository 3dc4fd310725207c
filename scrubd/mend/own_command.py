"""The command of this run, for a step that says to run it again."""

import click

from scrubd.core.text import shell_word

_LEFT_OUT = ("yes", "dry_run", "as_json", "config_path")  # as from every command that is printed


def own_command(**changes: object) -> str:
    """`changes` are new values for some of its parameters."""
    context, words = click.get_current_context(), ["scrubd-mend"]
    for parameter in context.command.params:
        given = (
            None
            if parameter.name in _LEFT_OUT
            else (context.params | changes).get(parameter.name or "")
        )
        for value in given if isinstance(given, tuple) else [given] * bool(given):
            words += parameter.opts[:1] * isinstance(parameter, click.Option)
            words += [] if value is True else [shell_word(str(value))]
    return " ".join(words)
