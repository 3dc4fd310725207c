"""What `plan` says of parity, and `status` of a parity file as time goes by."""

import json
import os

import pytest

from scrubd.core.units import MIB
from tests.rigs.command import scrubd
from tests.rigs.daemon import ONE_PASS
from tests.rigs.filesystems import EXT4, mounted, run


@pytest.fixture
def folder(tmp_path):
    """One that is on no disk, so that it never counts as asleep."""
    (path := tmp_path / "my parity").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1m", "none", path)
    yield path
    run("umount", path)


def protection(service):
    return json.loads(service.run("status", "--json").stdout)["disks"][0]["protection"]


def write(path, offset_bytes):
    with open(path, "r+b", buffering=0) as device:
        os.pwrite(device.fileno(), os.urandom(4096), offset_bytes)
        os.fsync(device.fileno())


def test_a_parity_file_is_never_shown_to_protect_more_than_it_does(rig, daemon, folder):
    disk, file = rig(8 * MIB), folder / "disk.parity"
    service = daemon(disk, policy=ONE_PASS)
    service.wait_for(passes=1)
    assert protection(service)["parity_share"] is None
    assert service.run("parity make", disk.path, "-o", file).returncode == 0

    def wait_for_share(test):
        """The daemon waits only so long for a look at the file."""
        service.wait(lambda: test(service.metric("scrubd_disk_parity_ratio")), "the share")

    wait_for_share(lambda share: share == 1)

    write(disk.path, MIB)
    wait_for_share(lambda share: share < 1)
    floor = protection(service)["parity_share"]
    checked = service.run("parity check", disk.path, file, "--json")
    measured = json.loads(checked.stdout)["protected_share"]
    assert 0.8 < floor < measured < 1
    wait_for_share(lambda share: share == measured)
    page = service.get("/", Accept="text/html")
    assert str(folder) not in page and "The file covers" in page

    file.rename(folder / "away")
    wait_for_share(lambda share: share == 0)
    service.stop()
    (folder / "away").rename(file)
    assert protection(service)["parity_share"] == measured
    write(disk.path, 2 * MIB + 8192)
    floor = protection(service)["parity_share"]
    disk.detach()
    assert protection(service)["parity_share"] == floor < measured
    file.unlink()
    assert [one["state"] for one in protection(service)["files"]] == ["missing"]


def plan(tmp_path, parity, *disks, as_json=True):
    entries = [{"match": disk.path} for disk in disks]
    config = {"discover": False, "state_dir": f"{tmp_path}/state", "disks": entries}
    (tmp_path / "c.yaml").write_text(json.dumps(config | {"policy": {"parity": str(parity)}}))
    told = scrubd("plan", "-c", tmp_path / "c.yaml", *["--json"] * as_json).stdout
    return [disk["parity"] for disk in json.loads(told)["disks"]] if as_json else told


def test_plan_gives_the_room_and_the_drop_in_and_sums_the_disks(plain_loop, tmp_path, folder):
    disks = plain_loop(64 * MIB), plain_loop(64 * MIB)
    first, second = plan(tmp_path, folder, *disks)
    assert 0 < first["room_bytes"] <= 0.64 * MIB and first["refusal"] is None
    assert "a tenth" in second["refusal"] and not os.listdir(folder)
    drop_in = f'\n[Service]\nReadWritePaths="-{folder}"\n'
    told = plan(tmp_path, folder, *disks, as_json=False)
    assert drop_in in told and "Unless you have done so" in " ".join(told.split())
    assert drop_in in scrubd("check-config", "-c", tmp_path / "c.yaml").stdout


def test_plan_refuses_a_folder_on_the_disk_itself(plain_loop, tmp_path):
    run(*EXT4, (disk := plain_loop(16 * MIB)).path)
    with mounted(disk.path, tmp_path / "mnt") as point:
        assert "the disk that it would protect" in plan(tmp_path, point, disk)[0]["refusal"]
