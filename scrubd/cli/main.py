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
COMMANDS = {
    "status": "cli.status.command:command",
    "errors": "cli.errors:command",
    "report": "cli.report:command",
    "plan": "cli.plan.command:command",
    "scan": "cli.scan:command",
    "verify": "cli.verify.command:command",
    "pause": "cli.orders:pause",
    "resume": "cli.orders:resume",
    "now": "cli.orders:now",
    "forget": "cli.orders:forget",
    "smart": "cli.smart:command",
    "locate": "cli.locate:command",
    "repair": "cli.repair:command",
    "signatures": "cli.signatures.command:command",
    "parity": "cli.parity.command:command",
    "check-config": "cli.check_config:command",
    "test-event": "cli.orders:test_event",
    "run": "cli.run:command",
    "simulate": "models.commands.simulate.command:command",
    "tune": "models.commands.tune:command",
    "risk": "models.commands.risk.command:command",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = pkgutil.resolve_name(f"scrubd.{COMMANDS[cmd_name]}")
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="scrubd")
def cli() -> None:
    """Find unreadable disk sectors before you need them. scrubd only reads.

    \b
    Exit codes: 0 nothing wrong, 1 could not do the job, 2 wrong usage,
    3 bad or corrupt sectors, 78 bad config.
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
