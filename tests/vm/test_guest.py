"""The harness itself: the other VM tests mean nothing unless these hold."""

import os

import pytest


def test_a_command_gives_back_its_exit_code_and_the_very_bytes(guest):
    result = guest.run(r"printf 'a\xff\n'; echo oh >&2; exit 3", check=False)
    assert (result.code, os.fsencode(result.stdout), result.stderr) == (3, b"a\xff\n", "oh\n")
    content = os.urandom(300_000)
    guest.put("/tmp/a b/c", content)
    assert guest.get("/tmp/a b/c") == content


def test_a_command_that_fails_or_hangs_fails_the_test(guest):
    with pytest.raises(AssertionError, match="exited 1"):
        guest.run("false | cat; true")
    with pytest.raises(AssertionError, match="took over 1 s"):
        guest.run("sleep 100", check=False, timeout_s=1)


@pytest.mark.vm_full
def test_a_plugged_file_is_a_disk_until_it_is_unplugged(guest, tmp_path):
    file = tmp_path / "disk"
    file.write_bytes(b"x" * 2**20)
    for _ in range(2):
        with guest.plugged(file, "PLUGGED") as device:
            assert guest.run(f"head -c 3 {device}").stdout == "xxx"
        assert guest.run(f"test -e {device}", check=False).code == 1


@pytest.mark.vm_full
def test_scsi_debug_fails_the_given_sectors_and_no_other(guest):
    with guest.scsi_debug(bad_sectors=range(20000, 20002)) as device:
        read = f"dd if={device} of=/dev/null iflag=direct count=1 skip="
        codes = [guest.run(f"{read}{n}", check=False).code for n in range(19999, 20003)]
    assert codes == [0, 1, 1, 0]
