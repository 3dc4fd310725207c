"""The options that every form of `scrubd risk` takes, before or after the subcommand's name."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

from scrubd import units
from scrubd.cli.modelling.extra import need_models, plot_option
from scrubd.cli.options import Parsed, config_option, json_option
from scrubd.config.load import load_config
from scrubd.config.settings import DISKS_MAX
from scrubd.errors import UsageError
from scrubd.models.plotting import check_plot_path
from scrubd.models.weibull import parse_afr, parse_hours, parse_mean_h, parse_span_h

AFR = Parsed("percent", parse_afr)
PERCENT = Parsed("percent", units.parse_percent)
SPAN_H = Parsed("duration", parse_span_h)
MEAN_H = Parsed("duration", parse_mean_h)

drives_option = click.option(
    "--drives",
    type=click.IntRange(1, DISKS_MAX),
    required=True,
    metavar="N",
    help="The drives in the stripe, parity included.",
)


def hours_or(word: str, meaning: float | None) -> Parsed:
    """Return the type of a duration in hours that also takes the word in its help."""
    return Parsed("duration", lambda t: meaning if t.strip().lower() == word else parse_hours(t))


def check_parity(drives: int, parity: int) -> None:
    if parity >= drives:
        raise UsageError(
            f"--parity {parity} leaves none of --drives {drives} for data",
            "count the parity drives in --drives, or lower --parity",
        )


@dataclass(frozen=True)
class Shared:
    config_path: str | None = None
    as_json: bool = False
    plot_path: str | None = None


def shared_options(function: Callable[..., None]) -> Callable[..., None]:
    """Give a subcommand -c, --json and --plot, as its first argument."""

    @config_option
    @json_option
    @plot_option
    @functools.wraps(function)
    def run(
        config_path: str | None = None,
        as_json: bool = False,
        plot_path: str | None = None,
        **options: Any,
    ) -> None:
        outer: Shared = click.get_current_context().obj
        shared = Shared(
            outer.config_path if config_path is None else config_path,
            as_json or outer.as_json,
            outer.plot_path if plot_path is None else plot_path,
        )
        if shared.config_path is not None:
            load_config(shared.config_path)  # a wrong -c is an error also where no setting counts
        need_models()
        check_plot_path(shared.plot_path)
        function(shared, **options)

    return run
