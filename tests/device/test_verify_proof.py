"""What `scrubd verify` may not call good, on real devices."""

import json
import subprocess

from scrubd.core.units import GIB, MIB
from scrubd.store.database import Store
from tests.device.test_verify import AT_REST, verify
from tests.rigs.filesystems import partition

SIZE_BYTES = 8 * MIB
WITH_SMART = AT_REST | {"smart_type": "sat"}


def open_checks(result):
    return {c["name"]: c["result"] for c in result["checks"] if c["result"] != "proven"}


def words(text):
    return " ".join(text.split())


def test_a_healed_disk_has_whole_data_and_a_history_in_the_report_too(rig, daemon, tmp_path):
    disk = rig(SIZE_BYTES)
    disk.fail(5 * MIB, 512)
    scrubd = daemon(disk, policy=AT_REST)
    exit_code, result = verify(scrubd, disk.path)
    assert (exit_code, result["verdict"], open_checks(result)["data"]) == (3, "failed", "failed")
    disk.heal()
    exit_code, result = verify(scrubd, disk.path)
    assert (exit_code, open_checks(result)) == (3, {"drive": "failed"})
    assert (
        Store(scrubd.state_dir).history(result["disk"], "verify")[-1].data["checks"]
        == (result["checks"])
    )
    said = words(scrubd.run("verify", disk.path).stdout)
    assert "FAILED" in said and "The data is whole" in said and "had errors before" in said
    scrubd.run("report", "-o", tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("FAILED. Read:") == 3


def test_a_device_that_shows_less_than_its_drive_is_incomplete(plain_loop, fake_smartctl, daemon):
    disk = plain_loop(SIZE_BYTES)
    drive = fake_smartctl.add(disk.path, size_bytes=5 * GIB)
    scrubd = daemon(disk.path, policy=WITH_SMART)
    exit_code, result = verify(scrubd, "--erased", disk.path)
    assert (exit_code, result["verdict"], result["complete"]) == (1, "incomplete", False)
    assert result["erasure"]["erased"] is False
    done = scrubd.run("verify", disk.path)
    said = words(done.stdout)
    assert (done.returncode, f"{SIZE_BYTES:,}" in said, f"{5 * GIB:,}" in said) == (1, True, True)
    drive.set(size_bytes=SIZE_BYTES + 4096)
    assert verify(scrubd, "--erased", disk.path)[0] == 0
    drive.set(mode="garbage")
    exit_code, result = verify(scrubd, disk.path)
    assert (exit_code, open_checks(result), result["smart_after"]) == (
        1,
        {"drive": "not shown"},
        None,
    )


def test_a_partition_passes_but_is_never_an_erased_drive(rig, fake_smartctl, daemon):
    part = partition(rig(SIZE_BYTES, seed=None, partitions=True), "label: dos\n3MiB,\n")[1]
    fake_smartctl.add(part)
    scrubd = daemon(part, policy=WITH_SMART | {"signatures": True})
    exit_code, result = verify(scrubd, "--erased", part)
    assert (exit_code, open_checks(result)) == (1, {"erased": "not shown"})
    assert (result["drive_bytes"], result["erasure"]["erased"]) == (SIZE_BYTES, False)


def test_a_program_that_has_the_disk_open_is_named_but_not_the_daemon(plain_loop, daemon):
    disk = plain_loop(SIZE_BYTES)
    scrubd = daemon(disk.path, policy=AT_REST)
    assert verify(scrubd, disk.path)[1]["in_use"] is None
    with open(disk.path, "rb") as device:
        holder = subprocess.Popen(["sleep", "600"], stdin=device)
    try:
        said = scrubd.run("verify", disk.path).stdout
    finally:
        holder.kill()
        holder.wait()
    assert f"Do not unplug it yet: it is open in sleep (process {holder.pid})." in said
    assert "may be unplugged" not in said


def test_a_disk_that_cannot_be_verified_has_a_verdict_too(daemon, tmp_path):
    done = daemon(start=False).run("verify", "--json", tmp_path / "nothing")
    [result] = json.loads(done.stdout)["disks"]
    assert (done.returncode, result["verdict"], result["ok"]) == (1, "incomplete", False)
    assert set(open_checks(result)) == {"read", "size", "data", "drive", "recorded"}


def test_what_is_known_of_a_drive_counts_for_its_partitions(rig, daemon):
    disk = rig(SIZE_BYTES, seed=None, partitions=True)
    parts = partition(disk, "label: dos\n1MiB,2MiB\n3MiB,\n")
    scrubd = daemon(disk, policy=AT_REST)
    drive_id = scrubd.wait(scrubd.disks)[0]["id"]
    loss = {"extent": [5 * MIB, 5 * MIB + 512]}
    scrubd.ask("mended", disk=drive_id, mended={"lost": [loss]})
    document = json.loads(scrubd.run("verify", "--json", parts[1], parts[2]).stdout)
    assert [open_checks(result) for result in document["disks"]] == [
        {"drive": "failed"},
        {"data": "failed", "drive": "failed"},
    ]
