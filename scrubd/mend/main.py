"""The `scrubd-mend` command.

A run first makes a plan, which only reads. It locates the findings anew, and finds the bytes for
each: by the mode that was given, or else by the first way of `one_plan` that can prove them.
`plan.groups` chooses one of the `targets`, which is the device itself, a file, or free space.

Once the owner has agreed, each job opens its target, which shuts other writers out and checks that
nothing has changed. Then, in `writing`, `lost` writes to the listed sectors, `read_back` proves
that from the medium, and `verdict` says what has become of them. Or `refresh` writes what it has
just read twice.
"""

import os

import click

from scrubd import __version__
from scrubd.cli import options
from scrubd.cli.main import run_program
from scrubd.config.load import load_config
from scrubd.core.container import in_container
from scrubd.core.errors import ScrubdError, UsageError
from scrubd.core.text import shell_word
from scrubd.host.access import open_host
from scrubd.linux.conditions import suspended_pool
from scrubd.linux.volume import Volume
from scrubd.mend.backup.comparison import named_backup
from scrubd.mend.backup.from_file import plan_restore
from scrubd.mend.backup.tree import BackupTree
from scrubd.mend.one_plan import plan_all
from scrubd.mend.parity.copies import check_folder
from scrubd.mend.parity.from_kept import plan_kept_copies, plan_unproven
from scrubd.mend.parity.from_parity import plan_rebuild, plan_rebuilt_copies, state_if_usable
from scrubd.mend.plan.choice import Choice
from scrubd.mend.plan.planning import Planning
from scrubd.mend.plan.subject import find_disk_to_mend, open_subject
from scrubd.mend.refresh import plan_weak_places, plan_whole_disk
from scrubd.mend.run import Run
from scrubd.mend.targets.raw import udev_kept_off
from scrubd.mend.unfinished import plan_unfinished
from scrubd.mend.writing.journal import MendJournal
from scrubd.mend.zero import plan_zero


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="scrubd-mend")
@click.argument("disk")
@click.option(
    "--from",
    "backup_path",
    metavar="BACKUP",
    type=click.Path(),
    help="Take lost data from this backup: a folder with copies of the files, or one file's copy.",
)
@click.option(
    "--parity",
    "parity_path",
    metavar="FILE",
    help="Read all of DISK, which may be an image, and rebuild what is lost from its parity file.",
)
@click.option(
    "--to",
    "copies_dir",
    metavar="FOLDER",
    type=click.Path(),
    help="Write copies of the files, repaired from parity, to this folder, and nothing to DISK.",
)
@click.option("--zero", is_flag=True, help="Clear unreadable sectors in free space.")
@click.option("--refresh", is_flag=True, help="Rewrite the weak places with their own data.")
@click.option(
    "--file",
    metavar="PATH",
    type=click.Path(readable=False),
    help="Mend only the places in this file.",
)
@click.option(
    "--at",
    "offsets_bytes",
    metavar="OFFSET",
    type=click.IntRange(min=0),
    multiple=True,
    help="Mend only the place that holds this byte of the disk. It may be given more than once.",
)
@click.option(
    "--lose-data",
    is_flag=True,
    help="With --zero: give up sectors in files and metadata too. "
    "With --from FILE: write a backup that seems to be wrong.",
)
@click.option(
    "--fill-free-space",
    "may_fill",
    is_flag=True,
    help="Let a mounted filesystem be full for a moment, to reach its free space.",
)
@click.option("--whole-disk", is_flag=True, help="With --refresh: rewrite all of an unused disk.")
@click.option(
    "--journal",
    "journal_dir",
    metavar="FOLDER",
    type=click.Path(exists=True, file_okay=False, writable=True),
    help="With --refresh: keep the copy of what is being rewritten here, and not in state_dir.",
)
@click.option(
    "--undo-changes",
    is_flag=True,
    help="With --parity: put back data that reads but differs, your own writes included. "
    "With --at alone: write what the daemon has rebuilt there, although it may be out of date.",
)
@click.option("--mapfile", metavar="FILE", help="With --parity: ddrescue's map of this copy.")
@click.option(
    "--keep-going", is_flag=True, help="Try every sector, and do not stop at give_up_after."
)
@click.option("--dry-run", is_flag=True, help="Only say what would be written.")
@click.option("--yes", is_flag=True, help="Do not ask before writing.")
@options.config_option
@options.json_option
def command(
    disk: str,
    backup_path: str | None,
    parity_path: str | None,
    copies_dir: str | None,
    zero: bool,
    refresh: bool,
    file: str | None,
    offsets_bytes: tuple[int, ...],
    lose_data: bool,
    may_fill: bool,
    whole_disk: bool,
    journal_dir: str | None,
    undo_changes: bool,
    mapfile: str | None,
    keep_going: bool,
    dry_run: bool,
    yes: bool,
    config_path: str | None,
    as_json: bool,
) -> int:
    """Rewrite the bad sectors that scrubd has found on DISK, so that the drive replaces them.

    With no option, or with --from FOLDER, it mends all that it can prove, and gives up no data. It
    shows its plan and asks before it writes, and reads each place again afterwards.

    \b
    Exit codes: 0 done, 1 refused or failed, 2 wrong usage,
    3 a place is still bad or its data is in doubt or given up, 78 bad config.
    """
    restore, rebuild = backup_path is not None, parity_path is not None
    if restore + rebuild + zero + refresh > 1:
        raise UsageError(
            "give one of --from, --parity, --zero and --refresh",
            "or give none, to mend all that can be proven",
        )
    folder = backup_path if backup_path and os.path.isdir(backup_path) else None
    restore = restore and not folder
    has_mode = backup_path is not None or zero or refresh
    if copies_dir is not None and (has_mode or undo_changes or may_fill or not copies_dir):
        raise UsageError(
            "--to needs a folder, and goes with no option that writes to the disk",
            "give it alone, or with --parity, --file or --at",
        )
    for flag, is_given, needed, is_there in (
        ("--lose-data", lose_data, "--zero or --from FILE", zero or restore),
        ("--fill-free-space", may_fill, "--zero, --refresh or no mode", not (restore or rebuild)),
        ("--whole-disk", whole_disk, "--refresh", refresh),
        ("--journal", journal_dir is not None, "--refresh", refresh),
        (
            "--undo-changes",
            undo_changes,
            "--parity, or with --at alone",
            rebuild or (bool(offsets_bytes) and not has_mode),
        ),
        ("--mapfile", mapfile is not None, "--parity", rebuild),
    ):
        if is_given and not is_there:
            raise UsageError(f"{flag} has no meaning here", f"use it with {needed}")
    choice = Choice(file, offsets_bytes)
    if whole_disk and choice.is_limited:
        raise UsageError("--whole-disk does not go with --file or --at", "leave one of them out")
    backup = None if backup_path is None or folder else named_backup(backup_path)
    config = load_config(config_path)
    held = click.get_current_context().with_resource
    if rebuild:
        config = held(state_if_usable(config))
    named = find_disk_to_mend(held(open_host(config)), disk)
    if suspended := suspended_pool(named.whole.node):
        raise ScrubdError(f"{named.whole.node.path}: {suspended}")
    if in_container() and not (dry_run or copies_dir):
        raise _not_here(Volume.at(named.whole.node.path).label)
    needs_record = not (whole_disk or rebuild)
    if not (dry_run or copies_dir):
        held(udev_kept_off(Volume.at(named.whole.node.path)))  # which may wait for another run
    subject = held(open_subject(named, choice, needs_record=needs_record, keep_going=keep_going))
    journal = MendJournal(subject.config.state_dir, subject.disk.id, journal_dir)
    run = Run(subject, journal, dry_run, yes, as_json)
    run.begin()
    if copies_dir:
        check_folder(subject, copies_dir)
    else:
        run.carry_out(plan_unfinished(subject, journal))
    if copies_dir and parity_path is not None:
        plan = plan_rebuilt_copies(subject, named, parity_path, mapfile, copies_dir)
    elif copies_dir:
        plan = plan_kept_copies(subject, copies_dir)
    elif backup:
        plan = plan_restore(subject, journal, backup, lose_data=lose_data)
    elif parity_path is not None:
        plan = plan_rebuild(subject, named, parity_path, mapfile, undo=undo_changes)
    elif zero:
        plan = plan_zero(subject, journal, lose_data=lose_data, may_fill=may_fill)
    elif whole_disk:
        plan = plan_whole_disk(subject, journal)
    elif refresh:
        plan = plan_weak_places(subject, journal, may_fill=may_fill)
    elif undo_changes:
        plan = plan_unproven(Planning(subject, journal, None, may_fill=False))
    else:
        tree = BackupTree(folder, subject.disk.path) if folder else None
        plan = plan_all(Planning(subject, journal, tree, may_fill=may_fill))
    run.carry_out(plan)
    return run.end(from_record=needs_record)


def _not_here(host_path: str) -> ScrubdError:
    name = shell_word(host_path)
    return ScrubdError(
        "scrubd-mend writes to no disk from a container, where it cannot see who else uses it",
        "`scrubd locate` says how to put a damaged file back by hand. Or install scrubd on the "
        f"host, and run `scrubd verify {name}` and then `scrubd-mend {name}` there",
    )


def main() -> None:
    run_program(command, "scrubd-mend")
