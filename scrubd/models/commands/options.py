"""The options that the commands for models share, and their check for the optional extra."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import click

from scrubd.cli.options import Parsed, config_option, json_option
from scrubd.config.load import load_config
from scrubd.config.settings import DISKS_MAX
from scrubd.core import units
from scrubd.core.errors import ScrubdError, UsageError
from scrubd.models.plotting import check_plot_path
from scrubd.models.weibull import parse_afr, parse_hours, parse_mean_h, parse_span_h

_LIBRARIES = {"numpy": "NumPy", "matplotlib": "Matplotlib"}

AFR = Parsed("percent", parse_afr)
PERCENT = Parsed("percent", units.parse_percent)
SPAN_H = Parsed("duration", parse_span_h)
MEAN_H = Parsed("duration", parse_mean_h)

plot_option = click.option(
    "--plot",
    "plot_path",
    metavar="FILE",
    type=click.Path(),
    help="Also draw the result into a .png, .svg or .pdf file.",
)
seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=1,
    show_default=True,
    metavar="N",
    help="The same seed gives the same figures.",
)
drives_option = click.option(
    "--drives",
    type=click.IntRange(1, DISKS_MAX),
    required=True,
    metavar="N",
    help="The drives in the stripe, parity included.",
)


def need_models() -> None:
    """Raise unless NumPy and Matplotlib are installed. Call it before importing a model."""
    missing = [name for module, name in _LIBRARIES.items() if find_spec(module) is None]
    if missing:
        raise ScrubdError(
            f"this command needs {' and '.join(missing)}, from scrubd's optional extra `models`",
            "with the Debian package, run `apt install python3-numpy python3-matplotlib`; "
            "in a venv, run its `pip install 'PATH[models]'` with the path of scrubd's source, "
            "or `pip install 'scrubd[models] @ git+URL'` with its git URL",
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
    config_path: str | None
    as_json: bool
    plot_path: str | None


def shared_options(function: Callable[..., None]) -> Callable[..., None]:
    """Give a form of `risk` -c, --json and --plot, which may also stand before its name."""

    @config_option
    @json_option
    @plot_option
    @functools.wraps(function)
    def run(config_path: str | None, as_json: bool, plot_path: str | None, **options: Any) -> None:
        outer: Shared = click.get_current_context().obj
        shared = Shared(
            outer.config_path if config_path is None else config_path,
            as_json or outer.as_json,
            outer.plot_path if plot_path is None else plot_path,
        )
        if shared.config_path is not None:
            load_config(shared.config_path)  # a wrong -c is an error also where no setting counts
        if shared.plot_path is not None:
            need_models()
        check_plot_path(shared.plot_path)
        function(shared, **options)

    return run
