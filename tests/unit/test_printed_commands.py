"""Every command that the source can print is one that works.

scrubd's own are held against its real parsers. Another program's must have a row below, which
names the test that runs it, or says why none does.
"""

import ast
import re
import shlex

import click
import pytest

from scrubd.cli.main import COMMANDS, cli
from scrubd.mend.main import command as mend
from tests.rigs.needs import REPOSITORY

OWN = rf"(?<![\w/.-])(?:scrubd-mend|scrubd(?= (?:{'|'.join(COMMANDS)})\b))"
PROGRAMS = (
    "apt blkdiscard blockdev btrfs ceph ceph-volume chkdsk cp cryptsetup dd ddrescue e2fsck find "
    "fsck fstrim hdparm journalctl losetup lvchange lvconvert lvremove lvs mdadm mkswap mount "
    "mountpoint mv ntfsfix nvme pip pvs rm rsync smartctl snapraid systemctl umount "
    "xfs_repair zpool"
)
VERBS = "install|open|pg|lvm|replace|scrub|start|status|clear|import|fix|check|diff"
OTHERS = rf"(?<![\w/.-])({PROGRAMS.replace(' ', '|')})(?: \{{\}})? (--?[\w-]+|(?:{VERBS})\b|\{{\}})"
ONLY_SHOWS = "not run: it only shows a log or a state"
RUN_BY = {
    "apt install": "not run: it needs the network",
    "btrfs check": "test_a_scrub_rewrites_what_is_corrupt_on_btrfs",
    "btrfs replace": "test_the_commands_mend_a_btrfs",
    "btrfs scrub": "test_a_scrub_rewrites_what_is_corrupt_on_btrfs",
    "ceph pg": "not run: no rig has a Ceph cluster",
    "ceph-volume lvm": "not run: no rig has a Ceph cluster",
    "cp -p": "test_on_btrfs_it_says_that_it_cannot_and_gives_a_way_that_works",
    "cryptsetup open": "test_what_is_closed_can_be_opened_as_advised",
    "ddrescue -d": "test_the_command_in_the_export_copies_a_disk_with_sectors_of_4096_bytes",
    "ddrescue -m": "test_ddrescue_copies_all_but_the_bad_sectors_and_tries_none",
    "e2fsck -f": "test_a_check_lets_free_space_be_told_again",
    "e2fsck -fp": "test_free_space_is_cleared_after_the_kernel_has_met_the_folder",
    "e2fsck -fy": "test_files_come_back_from_lost_and_found_where_only_a_check_helps",
    "e2fsck -l": "test_e2fsck_lists_exactly_the_blocks_that_badblocks_finds",
    "hdparm -S": "not run: it is named as a kind of timer, with no value",
    "journalctl -u": ONLY_SHOWS,
    "losetup -P": "test_an_xfs_in_an_image_is_seen_once_that_is_attached",
    "lvchange --syncaction": "test_the_printed_command_has_lvms_raid_rewrite_the_sector",
    "lvchange -an": "test_the_printed_commands_move_a_map_off_a_bad_sector",
    "lvchange -ay": "test_what_is_closed_can_be_opened_as_advised",
    "lvconvert --repair": "test_the_printed_commands_move_a_map_off_a_bad_sector",
    "lvconvert {}": "test_an_image_of_lvms_raid_is_moved_off_its_disk",
    "lvs -a": "test_an_image_of_lvms_raid_is_moved_off_its_disk",
    "mdadm --add": "test_the_commands_mend_an_md_array",
    "mdadm --assemble": "test_a_stopped_array_can_be_started_as_advised",
    "mdadm --detail": "test_a_stopped_array_can_be_started_as_advised",
    "mdadm --examine": "test_a_stopped_array_can_be_started_as_advised",
    "mdadm --replace": "test_the_member_is_replaced_instead_of_checked",
    "mdadm --run": "test_a_stopped_array_can_be_started_as_advised",
    "mkswap -c": "test_the_advice_for_swap_keeps_its_names_and_spares_a_hibernated_system",
    "mount -o": "test_the_printed_mount_lets_the_file_be_named",
    "mount {}": "test_files_come_back_from_lost_and_found_where_only_a_check_helps",
    "mountpoint {}": "test_on_btrfs_it_says_that_it_cannot_and_gives_a_way_that_works",
    "pip install": "not run: it needs the network",
    "pvs --segments": "test_an_image_of_lvms_raid_is_moved_off_its_disk",
    "rm -r": "test_on_btrfs_it_says_that_it_cannot_and_gives_a_way_that_works",
    "rm {}": "test_the_note_of_a_file_that_is_gone_can_be_removed",
    "rsync --files-from": "test_a_scratch_fits_a_screen_and_rsync_takes_its_files",
    "rsync --from0": "test_a_scratch_fits_a_screen_and_rsync_takes_its_files",
    "smartctl -a": ONLY_SHOWS,
    "smartctl -l": "not run: no emulated drive has SCT error recovery",
    "smartctl -s": "not run: no emulated drive starts with SMART off",
    "snapraid -c": "test_the_printed_command_heals_it_and_changes_no_byte",
    "systemctl start": "not run as printed: tests/vm/service starts the unit in the same way",
    "systemctl status": ONLY_SHOWS,
    "umount {}": "test_on_a_read_only_mount_the_printed_command_works",
    "xfs_repair -n": "test_files_come_back_from_lost_and_found_where_only_a_check_helps",
    "xfs_repair {}": "test_files_come_back_from_lost_and_found_where_only_a_check_helps",
    "zpool clear": "not run: only its text is tested",
    "zpool import": "test_a_pool_without_redundancy_is_not_sent_to_repair",
    "zpool replace": "not run: only its text is tested",
    "zpool scrub": "test_a_pool_without_redundancy_is_not_sent_to_repair",
    "zpool status": "test_a_sector_that_zfs_never_writes_is_reported_as_still_bad",
    "find -xdev": "test_a_file_under_another_mount_is_found_by_its_inode",
}


NO_COMMANDS = {"btrfs {}", "zpool {}"}  # but the starts of a name and of an error


def texts_of(path):
    """Yield each string but the docstrings, with {} for whatever is filled in."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    inner = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    inner |= {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in (node for node in nodes if node not in inner):
        if isinstance(node, ast.JoinedStr):
            yield "".join(getattr(p, "value", "") if is_text(p) else "{}" for p in node.values)
        elif is_text(node):
            yield node.value


def is_text(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


@pytest.fixture(scope="module")
def texts():
    paths = sorted((REPOSITORY / "scrubd").rglob("*.py"))
    return [(path, text) for path in paths for text in texts_of(path)]


def faults_of(line, *, is_whole):
    """Within a sentence, only its options can be told from the words around them."""
    program, *words = (
        shlex.split(re.sub(r"\{\w*\}", "1", line), comments=True)
        if is_whole
        else line.replace("{}", " ").split()
    )
    command = mend if program == "scrubd-mend" else cli
    while isinstance(command, click.Group) and words:
        if not (inner := command.get_command(click.Context(command), words[0])):
            break
        command, words = inner, words[1:]
    context = click.Context(command)
    known = {name for one in command.get_params(context) for name in one.opts + one.secondary_opts}
    flags = re.findall(r"(?<![\w-])--?[a-z][a-z0-9-]*", " ".join(words))
    if unknown := [flag for flag in flags if flag not in known]:
        return unknown
    try:
        _, rest, _ = command.make_parser(context).parse_args(words * is_whole)
    except click.UsageError as error:
        return [error.format_message()]
    return rest


def own_commands(text):
    """Yield each with whether it is a whole command, as it is in backticks or on its own."""
    for found in re.finditer(rf"(`)?({OWN}(?:(?!{OWN}|{OTHERS})[^`;,.()\n]|\.\w)*)(`)?", text):
        has_prose = re.search(r" (a|the|is|it|and|that|with|to|can\w*|has|in|names|gives)\b", text)
        is_whole = bool(found[1] and found[0].endswith("`")) or (found[2] == text and not has_prose)
        # What is filled in after its disk, or with no space before it, may be any options.
        yield found[2], is_whole and not re.search(r"\S\{\}|\{\}( --[\w-]+)* \{\}$", found[2])


def test_scrubds_own_commands_are_ones_that_it_takes(texts):
    commands = [(path.name, *found) for path, text in texts for found in own_commands(text)]

    assert sum(is_whole for _, _, is_whole in commands) > 80
    faults = ((name, line, faults_of(line, is_whole=whole)) for name, line, whole in commands)
    assert "\n".join(str(fault) for fault in faults if fault[-1]) == ""


def test_the_options_that_the_advice_adds_to_scrubd_mend_exist(texts):
    """These are put together from pieces, in which its name is filled in."""
    added = [
        text.replace("{}", "scrubd-mend {}", 1)
        for path, text in texts
        if {"advice", "mend"} & set(path.parts[-3:]) and text.startswith("{} --")
    ]

    assert added
    assert [line for line in added if faults_of(line, is_whole=False)] == []


@pytest.mark.parametrize(
    "text",
    [
        "scrubd errors {} --akc",
        "run `scrubd verify {} --time-limit`",
        "scrubd report {} extra more",
    ],
)
def test_the_check_sees_a_command_that_would_not_run(text):
    ((line, is_whole),) = own_commands(text)

    assert faults_of(line, is_whole=is_whole)


def test_every_command_of_another_program_is_run_by_a_test_or_is_known_not_to_be(texts):
    printed = {" ".join(found) for _, text in texts for found in re.findall(OTHERS, text)}
    sources = "".join(path.read_text() for path in (REPOSITORY / "tests").rglob("test_*.py"))

    assert sorted(printed - RUN_BY.keys() - NO_COMMANDS) == []
    tests = {test for test in RUN_BY.values() if not test.startswith("not run")}
    assert sorted(test for test in tests if f"def {test}(" not in sources) == []
