"""The `scrubd` command: finds a subcommand, and turns failures into messages and exit codes."""

import pkgutil
import signal
import sys

import click

from scrubd import __version__
from scrubd.cli import streams
from scrubd.cli.options import complain
from scrubd.core.errors import Exit, ScrubdError, describe

# Each is imported only when it is called, which keeps rich and NumPy out of the daemon, and
# `status` quick.
_GROUPS = {
    "Everyday commands": {
        "status": "cli.status.command:command",
        "errors": "cli.errors:command",
        "verify": "cli.verify.command:command",
        "smart": "cli.smart:command",
        "report": "cli.report:command",
    },
    "When a disk has damage": {
        "locate": "cli.locate:command",
        "repair": "cli.repair:command",
    },
    "Control the service": {
        "pause": "cli.orders:pause",
        "resume": "cli.orders:resume",
        "now": "cli.orders:now",
        "forget": "cli.orders:forget",
    },
    "Set it up": {
        "plan": "cli.plan.command:command",
        "check-config": "cli.check_config:command",
        "test-event": "cli.orders:test_event",
        "run": "cli.run:command",
    },
    "Check and protect a disk or an image": {
        "scan": "cli.scan:command",
        "signatures": "cli.signatures.command:command",
        "parity": "cli.parity.command:command",
    },
    "Models, which read no disk": {
        "risk": "models.commands.risk.command:command",
        "simulate": "models.commands.simulate.command:command",
        "tune": "models.commands.tune:command",
    },
}
COMMANDS = {name: place for group in _GROUPS.values() for name, place in group.items()}


def _load(name: str) -> click.Command:
    command: click.Command = pkgutil.resolve_name(f"scrubd.{COMMANDS[name]}")
    return command


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load(cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for title, names in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), _load(name).get_short_help_str(200)) for name in names]
                )


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="scrubd")
def cli() -> None:
    """Find unreadable disk sectors before you need them. scrubd only reads.

    Start with `scrubd status`. To rewrite a bad sector, use the separate program scrubd-mend.
    A DISK is a device, a mount point, a label, a serial number, or the name that status shows.

    \b
    Exit codes: 0 nothing wrong, 1 could not do the job, 2 wrong usage,
    3 damage or a disk in trouble, 78 bad config.
    """


def _fail(error: ScrubdError) -> int:
    complain(error.one_line())
    return error.exit_code


def _run(program: click.Command, name: str) -> int:
    try:
        return int(program.main(prog_name=name, standalone_mode=False) or Exit.OK)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        return 128 + signal.SIGINT
    except ScrubdError as error:
        return _fail(error)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(ScrubdError(where + describe(error)))


def _run_as_plugin() -> int:
    """To a monitoring system, scrubd's own exit codes would be verdicts on the disks."""
    from scrubd.cli.status.nagios import Level, report

    output, _ = streams.take_over()
    try:
        exit_code = int(cli.main(prog_name="scrubd", standalone_mode=False))
    except click.ClickException as error:
        exit_code = report(Level.UNKNOWN, error.format_message())
    except ScrubdError as error:
        exit_code = report(Level.UNKNOWN, error.one_line())
    except Exception as error:
        exit_code = report(Level.UNKNOWN, f"the check failed: {error!r}")
    return Level.UNKNOWN if output.failure else exit_code


def main() -> None:
    if "--nagios" in sys.argv[1:]:
        sys.exit(_run_as_plugin())
    run_program(cli, "scrubd")


def run_program(program: click.Command, name: str) -> None:
    output, messages = streams.take_over()
    exit_code = _run(program, name)
    sys.stdout.flush()
    if output.failure:
        cause = f"cannot write to standard output: {describe(output.failure)}"
        exit_code = _fail(ScrubdError(cause, "the result is incomplete, so send it elsewhere"))
    sys.exit(exit_code or (Exit.FAILED if messages.failure else Exit.OK))
