"""The options and argument types that commands share, and their plain output.

A command returns its exit code, or None for 0, and raises ScrubdError when it cannot do its job.
"""

import json
from collections.abc import Callable
from typing import Any

import click

from scrubd.core import units
from scrubd.core.text import printable, wrapped

config_option = click.option(
    "-c",
    "--config",
    "config_path",
    metavar="FILE",
    type=click.Path(),
    help="The config file. [default: /etc/scrubd.yaml]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
keep_going_option = click.option(
    "--keep-going", is_flag=True, help="Do not stop at give_up_after failed reads."
)


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # generic from click 8.4
    """An argument type made of a parser that raises ValueError."""

    def __init__(self, name: str, parser: Callable[[str], object]) -> None:
        self.name = name
        self._parser = parser

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parser(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


BYTES = Parsed("bytes", lambda text: units.parse_size(text, bare=True))
DURATION = Parsed("duration", units.parse_duration)


def print_json(document: object) -> None:
    """Print ASCII JSON, in which the stray bytes of a file name survive as lone surrogates."""
    click.echo(json.dumps(document, indent=2, allow_nan=False))


def say(line: str = "") -> None:
    """Print one line of the result, with any control codes spelt out."""
    click.echo(printable(line))


def say_wrapped(head: str, text: str) -> None:
    for line in wrapped(text, head):
        say(line)


def tell(line: str) -> None:
    """Print one line that is not part of the result."""
    click.echo(printable(line), err=True)


def warn(message: str) -> None:
    tell(f"warning: {message}")


def complain(message: str) -> None:
    tell(f"error: {message}")
