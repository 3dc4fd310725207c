"""Whatever befalls the state, the scrubbing goes on and no finding goes untold."""

import contextlib
import errno
import os
import random
import sqlite3

import pytest

from tests.rigs.coverage import (
    MIB,
    complaints,
    left_behind,
    long_reads,
    save,
    wait_for_errors,
    wait_until_located,
)
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.wait import wait_until

FIRST, SECOND = (MIB + 512, 512), (3 * MIB, 512)


@pytest.fixture
def disk(rig):
    disk = rig(4 * MIB)
    disk.fail(*FIRST)
    return disk


@pytest.fixture
def small_folder(disk, tmp_path):
    with mounted("none", tmp_path / "small", "-t", "tmpfs", "-o", "size=1M"):
        yield tmp_path / "small"


def fill(folder):
    with pytest.raises(OSError) as caught:
        (folder / "filler").write_bytes(bytes(2 * MIB))
    assert caught.value.errno == errno.ENOSPC


def execute(scrubd, script):
    with contextlib.closing(sqlite3.connect(scrubd.state_dir / "state.db")) as db:
        db.executescript(script)


def warnings(scrubd):
    return " ".join(scrubd.ask("status")["warnings"])


def find_another(scrubd, disk):
    passes = scrubd.disk()["passes"]
    disk.fail(*SECOND)
    scrubd.ask("now")
    scrubd.wait_for(passes=passes + 1)
    wait_for_errors(scrubd, [FIRST, SECOND])
    assert f"offset_bytes={SECOND[0]} " in scrubd.log()


def assert_unsaved(scrubd, cause):
    assert "not being saved" in warnings(scrubd) and cause in warnings(scrubd)
    assert scrubd.metric("scrubd_fault", part="state") == 1
    assert sum("not being saved" in line for line in complaints(scrubd)) == 1


def assert_stored_after_a_kill(scrubd, findings):
    scrubd.kill()
    (stored,) = left_behind(scrubd)
    assert [(f.extent.start, f.extent.length) for f in stored.findings] == findings


def test_a_state_disk_full_from_the_start_is_written_once_there_is_room(disk, daemon, small_folder):
    fill(small_folder)
    scrubd = daemon(disk, policy=ONE_PASS, state_dir=small_folder)
    scrubd.wait_for(passes=1)
    wait_for_errors(scrubd, [FIRST])
    scrubd.wait(lambda: scrubd.events("unreadable"))
    assert_unsaved(scrubd, "full")
    result = scrubd.run("status")
    assert "not being saved" in " ".join((result.stdout + result.stderr).split())
    (small_folder / "filler").unlink()
    scrubd.wait(lambda: not warnings(scrubd), "a save that nobody asked for")
    assert_stored_after_a_kill(scrubd, [FIRST])


def test_a_state_disk_that_fills_up_loses_nothing(disk, daemon, small_folder):
    scrubd = daemon(disk, policy=ONE_PASS, state_dir=small_folder, on_event="off")
    scrubd.wait_for(passes=1)
    wait_until_located(scrubd)  # whose save would free its journal's room after the filling
    save(scrubd)
    fill(small_folder)
    find_another(scrubd, disk)
    assert_unsaved(scrubd, "full")
    assert "full" in scrubd.ask("pause")["unsaved"]
    (small_folder / "filler").unlink()
    assert save(scrubd) is None
    assert_stored_after_a_kill(scrubd, [FIRST, SECOND])


def test_a_read_only_state_is_used_and_a_stop_says_that_it_could_not_save(
    disk, daemon, small_folder
):
    scrubd = daemon(disk, policy=ONE_PASS, state_dir=small_folder)
    scrubd.wait_for(passes=1)
    scrubd.stop()
    run("mount", "-o", "remount,ro", small_folder)
    assert scrubd.run("errors").returncode == 3
    assert scrubd.start().errors() == [FIRST]
    find_another(scrubd, disk)
    assert_unsaved(scrubd, "readonly")
    assert scrubd.stop() == 0
    assert "stopping without the last save" in scrubd.log()


def test_a_state_disk_that_hangs_holds_up_neither_findings_nor_reports(rig, daemon, disk, tmp_path):
    state_disk = rig(16 * MIB, seed=None)
    run(*EXT4, state_disk.path)
    with mounted(state_disk.path, tmp_path / "state") as folder:
        scrubd = daemon(disk, policy=ONE_PASS, state_dir=folder)
        scrubd.wait_for(passes=1)
        state_disk.hang()
        try:
            find_another(scrubd, disk)
            assert_unsaved(scrubd, "does not answer")
            scrubd.reload()
        finally:
            state_disk.release()
        scrubd.wait(lambda: save(scrubd) is None)
        state_disk.hang()
        try:
            scrubd.process.terminate()
            wait_until(lambda: "stopping without the last save" in scrubd.log())
        finally:
            state_disk.release()
        assert_stored_after_a_kill(scrubd, [FIRST, SECOND])


def test_a_bad_sector_under_the_state_costs_only_what_lay_in_it(rig, daemon, disk, tmp_path):
    state_disk = rig(16 * MIB, seed=None)
    run(*EXT4, state_disk.path)
    with mounted(state_disk.path, tmp_path / "state") as folder:
        scrubd = daemon(disk, policy=ONE_PASS, state_dir=folder)
        scrubd.wait_for(passes=1)
        scrubd.stop()
        with open(path := f"{folder}/state.db") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        state_disk.fail(first_byte(path) + 3 * 4096, 512, errno.ENODATA)  # the history's page
        disk.clear_log()
        scrubd.start().wait(lambda: "set aside" in warnings(scrubd))
        assert (scrubd.disk()["passes"], long_reads(disk)) == (1, [])
        assert_stored_after_a_kill(scrubd, [FIRST])


def cut_short(scrubd, path):
    path.write_bytes(path.read_bytes()[:5000])


def overwrite(scrubd, path):
    path.write_bytes(random.Random(1).randbytes(20_000))


def replace_with_another_programs(scrubd, path):
    path.unlink()
    execute(scrubd, "CREATE TABLE songs (title); PRAGMA user_version = 12")


def delete(scrubd, path):
    path.unlink()


@pytest.mark.parametrize("spoil", [cut_short, overwrite, replace_with_another_programs])
def test_a_damaged_state_is_set_aside_and_the_disk_is_read_anew(disk, daemon, spoil):
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.wait_for(passes=1)
    scrubd.stop()
    spoil(scrubd, path := scrubd.state_dir / "state.db")
    spoilt = path.read_bytes()
    result = scrubd.run("errors")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1) and "damaged" in result.stderr
    disk.clear_log()
    scrubd.start().wait_for(passes=1)
    (aside,) = scrubd.state_dir.glob("state.db.damaged-*[0-9]")
    assert aside.read_bytes() == spoilt
    scrubd.wait(lambda: str(aside) in warnings(scrubd))
    assert sum(length for _, length in disk.read_ranges()) == disk.size_bytes - 512
    wait_for_errors(scrubd, [FIRST])
    assert_stored_after_a_kill(scrubd, [FIRST])


def test_a_changed_cursor_costs_that_disk_its_pass_and_the_others_nothing(rig, disk, daemon):
    other = rig(8 * MIB)
    scrubd = daemon(disk, other, policy=ONE_PASS)
    scrubd.wait_for(disk, passes=1)
    other_id = scrubd.wait_for(other, passes=1)["id"]
    scrubd.stop()
    change = """json = replace(json, '"step":0', '"step":3')"""
    execute(scrubd, f"UPDATE documents SET {change} WHERE name = '{other_id}'")
    disk.clear_log()
    other.clear_log()
    scrubd.start().wait_for(other, passes=1)
    assert (other.read_ranges(), long_reads(disk)) == ([(0, 8 * MIB)], [])
    assert scrubd.stop() == 0
    assert scrubd.start().errors() == [FIRST]
    assert "set aside" in warnings(scrubd)


@pytest.mark.parametrize("spoil", [overwrite, delete])
def test_a_state_lost_under_the_daemon_is_written_anew_from_memory(disk, daemon, spoil):
    scrubd = daemon(disk, policy=ONE_PASS, on_event="off")
    scrubd.wait_for(passes=1, state="resting")
    wait_for_errors(scrubd, [FIRST])
    wait_until_located(scrubd)  # whose save must not meet the spoiling
    save(scrubd)
    spoil(scrubd, scrubd.state_dir / "state.db")
    assert save(scrubd) is None
    assert len(list(scrubd.state_dir.glob("*.damaged-*"))) == (spoil is overwrite)
    assert_stored_after_a_kill(scrubd, [FIRST])


def test_the_state_of_a_newer_version_is_refused_untouched(disk, daemon):
    scrubd = daemon(disk, policy=ONE_PASS)
    scrubd.stop()
    execute(scrubd, "PRAGMA user_version = 1000")
    before = {path: path.read_bytes() for path in scrubd.state_dir.iterdir()}
    disk.clear_log()
    for command in ("run", "errors --ack"):
        result = scrubd.run(command)
        (line,) = result.stderr.splitlines()
        assert result.returncode == 1 and "newer scrubd" in line
    assert {path: path.read_bytes() for path in scrubd.state_dir.iterdir()} == before
    assert long_reads(disk) == []


@pytest.mark.parametrize("shared", ["state_dir", "socket"])
def test_a_second_daemon_is_refused_and_leaves_the_first_alone(rig, disk, daemon, shared):
    first, other = daemon(disk, policy=ONE_PASS), rig(4 * MIB)
    result = daemon(other, start=False, **{shared: first.settings[shared]}).run("run")
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "another scrubd" in line
    assert other.log() == []
    first.wait_for(passes=1)
    wait_for_errors(first, [FIRST])


def test_a_link_to_a_disk_in_place_of_the_state_is_refused(disk, rig, daemon):
    bystander = rig(4 * MIB)
    scrubd = daemon(disk, policy=ONE_PASS, on_event="off")
    scrubd.wait_for(passes=1)
    wait_until_located(scrubd)  # so that the link does not appear in the middle of a save
    save(scrubd)
    (scrubd.state_dir / "link").symlink_to(bystander.path)
    (scrubd.state_dir / "link").replace(scrubd.state_dir / "state.db")
    scrubd.wait(lambda: "it is a device" in (scrubd.ask("pause").get("unsaved") or ""))
    scrubd.kill()
    result = scrubd.run("run", timeout_s=20)
    assert result.returncode == 1 and "state.db: it is a device" in result.stderr
    assert bystander.writes() == []


def test_a_link_to_a_disk_in_place_of_the_login_notice_is_replaced(disk, rig, daemon):
    bystander = rig(4 * MIB)
    disk.hang(0, 512)
    scrubd = daemon(disk, policy=ONE_PASS)
    notice = scrubd.socket_path.with_name("notice")
    notice.symlink_to(bystander.path)
    disk.release()
    scrubd.wait(lambda: notice.is_file() or bystander.writes())
    assert bystander.writes() == []
    assert scrubd.wait(notice.read_text).startswith("scrubd: 1 disk needs attention")
