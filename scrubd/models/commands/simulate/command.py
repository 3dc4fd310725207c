"""`scrubd simulate`: compares scrubbing policies on a modelled fleet."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from scrubd.cli.options import Parsed, config_option, json_option, print_json, say, warn
from scrubd.config.load import load_config
from scrubd.config.settings import Policy
from scrubd.core.errors import UsageError
from scrubd.core.text import counted
from scrubd.core.units import format_duration, format_size
from scrubd.models.commands import fleet
from scrubd.models.commands.options import MEAN_H, need_models, plot_option, seed_option
from scrubd.models.commands.text import paragraph, print_table
from scrubd.models.fleet.wear import WEAR_LEVELS
from scrubd.models.plotting import check_plot_path
from scrubd.models.weibull import parse_hours
from scrubd.policy.schedule.pace import pace_for

if TYPE_CHECKING:
    from scrubd.models.fleet.comparison import StrategyComparison

_DISKS = 100_000
_DISKS_MAX = 100_000_000
_CLUSTERS_MIN = 100  # for figures that are worth comparing
_ARCHIVE_OPTIONS = ("access_every", "mttf", "cycle_wear")
_HOURS = Parsed("duration", parse_hours)


@click.command("simulate", short_help="Compare scrubbing policies on a modelled fleet.")
@config_option
@click.option(
    "--disks",
    type=click.IntRange(1, _DISKS_MAX),
    metavar="N",
    help=f"The size of the fleet. [default: {_DISKS}; with --archive 10000]",
)
@fleet.disk_options(wear="none")
@click.option("--archive", is_flag=True, help="Simulate an archive of disks that are mostly off.")
@click.option(
    "--access-every",
    type=_HOURS,
    default="100d",
    help="With --archive: the mean time between uses of a disk. [default: 100d]",
)
@click.option(
    "--mttf",
    type=MEAN_H,
    default="100000h",
    help="With --archive: a disk's mean powered time to failure. [default: 100000h]",
)
@click.option(
    "--cycle-wear",
    type=_HOURS,
    default="8h",
    help="With --archive: the running time that wears like a power cycle. [default: 8h]",
)
@seed_option
@json_option
@plot_option
def command(
    config_path: str | None,
    disks: int | None,
    archive: bool,
    access_every: float,
    mttf: float,
    cycle_wear: float,
    seed: int,
    as_json: bool,
    plot_path: str | None,
    **disk: Any,
) -> None:
    """Compare scrubbing policies on a modelled fleet. No disk is read.

    Four policies meet the same errors at the same base rate, the config's rate.normal:
    sequential, staggered, Oprea and Juels' adaptive, and scrubd's own.
    """
    if archive:
        _refuse(disk, "does not apply to --archive", "leave one of them out")
    else:
        _refuse(_ARCHIVE_OPTIONS, "applies to --archive only", "add that, or leave it out")
    need_models()
    config = load_config(config_path)
    check_plot_path(plot_path)
    if archive:
        from scrubd.models.archive.loss import Archive
        from scrubd.models.commands.simulate import archive as simulate_archive

        given = Archive(disks or Archive.disks, access_every, mttf, cycle_wear)
        simulate_archive.run(config, given, seed=seed, as_json=as_json, plot_path=plot_path)
        return

    from scrubd.models.fleet.comparison import compare
    from scrubd.models.fleet.plots import plot_comparison

    model = fleet.error_model(**disk)
    if disk["rw_weight"] and not model.errors_per_byte:
        warn("--rw-weight changes nothing while use causes no errors; add --wear or --error-rate")
    with fleet.progress("simulating") as advance:
        result = compare(model, config.policy, disks=disks or _DISKS, seed=seed, advance=advance)
    if (clusters := int(result.policies["sequential"].clusters)) < _CLUSTERS_MIN:
        warn(f"{counted(clusters, 'cluster')} of errors cannot rank policies; raise --disks")
    if "adaptive" not in result.policies:
        warn("adaptive is left out: with no cap, its own reading would cause errors without end")
    if as_json:
        print_json(_document(result, seed))
    else:
        _print(result, config.policy)
    if plot_path:
        plot_comparison(result, plot_path)


def _refuse(names: Iterable[str], problem: str, hint: str) -> None:
    for name in names:
        if click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT:
            raise UsageError(f"--{name.replace('_', '-')} {problem}", hint)


def _document(result: "StrategyComparison", seed: int) -> dict[str, object]:
    return {
        "policies": [{"name": name, **fleet.tally_json(t)} for name, t in result.policies.items()],
        "base_pass_hours": result.model.size_bytes / result.base_bytes_per_h,
        "seed": seed,
        "assumptions": fleet.assumptions_json(result.model),
        "by_wear": [
            {
                "wear": wear,
                "error_rate": WEAR_LEVELS[wear].errors_per_byte,
                "rw_weight": WEAR_LEVELS[wear].read_weight,
                **{name: fleet.tally_json(tally) for name, tally in pair.items()},
            }
            for wear, pair in result.by_wear.items()
        ],
    }


def _print(result: "StrategyComparison", policy: Policy) -> None:
    size_bytes = result.model.size_bytes
    base = pace_for(policy, size_bytes, "normal")
    paragraph(
        f"{counted(int(result.policies['scrubd'].disks), 'disk')} of {format_size(size_bytes)}; "
        f"base rate: a pass in {format_duration(base.pass_s)} ({base.limit})"
    )
    fleet.print_tallies("policy", result.policies)
    say()
    say("Nobody knows how much reading wears a disk. scrubd against sequential, by wear:")
    _print_by_wear(result)
    paragraph(fleet.assumptions_text(result.model))


def _print_by_wear(result: "StrategyComparison") -> None:
    from scrubd.models.fleet.measures import ratio

    rows = []
    for name, wear in WEAR_LEVELS.items():
        life = ratio(wear.read_weight, wear.errors_per_byte)
        cells = ["beyond the model"]
        if pair := result.by_wear.get(name):
            cells = [
                fleet.times_text(ratio(*(getattr(pair[p], key) for p in ("scrubd", "sequential"))))
                for key in ("error_latent_h", "mlet", "errors", "read_bytes")
            ]
        rows.append((name, f"{format_size(life)} read" if life else "-", *cells))
    print_table(
        ("wear", ">a cluster per", ">error latent", ">MLET", ">errors", ">bytes read"), rows
    )
