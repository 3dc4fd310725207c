"""Discovery and `plan` on the kernel's own sysfs, for loop devices that the tests make."""

import json
import os
import stat

from scrubd.core.units import MIB
from scrubd.linux.discovery.hotplug import ChangeWatch
from scrubd.linux.discovery.inventory import find_disk, still_attached
from tests.rigs.command import scrubd
from tests.rigs.discovery import config_of, inventory
from tests.rigs.sysfs import Host
from tests.rigs.wait import wait_until


def only(*paths):
    return "discover: no\ndisks:\n" + "".join(f"- match: {path}\n" for path in paths)


def test_plan_describes_a_loop_device_by_two_names_once_and_reads_nothing(rig, tmp_path):
    disk = rig(64 * MIB, sector_bytes=4096)
    (tmp_path / "c.yaml").write_text(only(disk.path, disk.link))
    disk.clear_log()
    result = scrubd("plan", "-c", tmp_path / "c.yaml", "--json")
    [planned] = json.loads(result.stdout)["disks"]
    assert (planned["device"], planned["size_bytes"]) == (disk.path, 64 * MIB)
    assert (planned["sleeper"], planned["smart"]) == (False, False)
    assert find_disk(planned["id"], config_of(only(disk.path))).logical_bytes == 4096
    assert disk.log() == []


def test_plan_warns_a_user_who_may_not_read_the_device(plain_loop):
    loop = plain_loop(MIB)
    config = f"{os.path.dirname(loop.file)}/c.yaml"
    os.chmod(os.path.dirname(config), 0o755)
    with open(config, "w") as file:
        file.write(only(loop.path))
    result = scrubd("plan", "-c", config, user="nobody")
    assert result.returncode == 0
    assert f"warning: this user may not read {loop.path}" in result.stderr


def test_a_loop_device_is_followed_as_it_grows_goes_and_comes_back(rig):
    disk = rig(8 * MIB)
    text = only(disk.link)
    watch = ChangeWatch(config_of(text))
    [first] = inventory(text).disks

    def after(change):
        change()
        wait_until(watch.changed, what="the watch to notice")
        return inventory(text).disks

    assert after(lambda: disk.resize(16 * MIB))[0].size_bytes == 16 * MIB
    assert still_attached(first)
    assert after(disk.detach) == ()
    [again] = after(disk.attach)
    assert again.id == first.id
    assert still_attached(again) and not still_attached(first)


def test_a_node_under_another_name_is_known_by_its_number(plain_loop, tmp_path):
    loop = plain_loop(MIB)
    os.mknod(tmp_path / "data", stat.S_IFBLK | 0o600, os.stat(loop.path).st_rdev)
    [usual] = inventory(only(tmp_path / "data")).disks
    os.unlink(loop.path)
    [disk] = inventory(only(tmp_path / "data")).disks
    attached = still_attached(disk)
    loop.loop.make_nodes()
    assert (usual.path, disk.path, disk.id) == (loop.path, str(tmp_path / "data"), usual.id)
    assert attached


def test_a_made_up_disk_shows_the_size_and_counters_of_the_loop_device_behind_it(
    plain_loop, tmp_path, monkeypatch
):
    loop = plain_loop(2 * MIB)
    Host(tmp_path).enter(monkeypatch).sata("sda", backing=loop.path)
    [disk] = inventory().disks
    assert disk.size_bytes == 2 * MIB and still_attached(disk)
    assert os.path.samefile(disk.path, loop.path)
    assert os.path.samefile(f"{disk.stat_dirs[0]}/stat", loop.loop.sysfs / "stat")
