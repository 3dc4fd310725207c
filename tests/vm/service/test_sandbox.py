"""What the unit allows and denies, tried by a script that runs in the daemon's place."""

import re

import pytest

from tests.rigs.needs import REPOSITORY
from tests.vm.stacks import stack

EXPOSURE_MAX = 3.0
TRY = 'try() { if (eval "$2") >/dev/null 2>&1; then echo "$1 yes"; else echo "$1 no"; fi; }\n'


def attempts(service, **commands):
    """Return the names of the commands that succeed under the unit."""
    script = TRY + "\n".join(f"try {name} '{shell}'" for name, shell in commands.items())
    outcomes = dict(line.split() for line in service.run_confined(script).splitlines())
    assert outcomes.keys() == commands.keys()
    return {name for name, outcome in outcomes.items() if outcome == "yes"}


def test_systemd_rates_the_unit_safe_enough_and_finds_no_mistake(guest, service):
    rating = guest.run("systemd-analyze security scrubd").stdout
    assert float(re.search(r"exposure level .*: ([\d.]+)", rating)[1]) <= EXPOSURE_MAX
    assert guest.run("systemd-analyze verify --man=no scrubd.service").stderr == ""


def test_disks_open_for_reading_only_and_the_system_is_read_only(guest, service):
    disks = guest.fixed_disks()
    guest.run("""
        install -d /var/lib/prometheus/node-exporter /home/user
        install -m 600 -o nobody /etc/hostname /home/user/private
    """)
    allowed = {
        **{f"read_{bus}": f"head -c 512 {device}" for bus, device in disks.items()},
        "state": "touch /var/lib/scrubd/file",
        "textfile": "touch /var/lib/prometheus/node-exporter/scrubd.prom",
        "md_check": "echo 1024 > /sys/block/md42/md/sync_max",
        "dm_tables": "dmsetup table",
        "read_home": "cat /home/user/private",
    }
    denied = {
        **{f"write_{bus}": f"exec 3<>{device}" for bus, device in disks.items()},
        "write_config": "touch /etc/scrubd.yaml",
        "write_home": "touch /home/file",
        "power_setting": f"echo on > /sys/block/{disks['ata'][5:]}/device/power/control",
        "mount": "mount -t tmpfs none /tmp",
        "memory": "exec 3</dev/mem",
    }
    try:
        with stack(guest, "array '-l 1' $(disks 2 4M); modprobe dm-mod"):
            assert attempts(service, **allowed, **denied) == set(allowed)
    finally:
        guest.run("rm -r /var/lib/prometheus /home/user")


@pytest.mark.vm_full
def test_the_documented_drop_ins_grant_what_they_say(guest, service):
    manual = (REPOSITORY / "docs/guide/install.md").read_text()
    drop_ins = "".join(re.findall(r"```ini\n(.*?)```", manual, re.DOTALL))
    path = "/etc/systemd/system/scrubd.service.d/documented.conf"
    guest.put(path, drop_ins)
    guest.run("install -d -o nobody /var/lib/node_exporter; install -d /srv/scrubd")
    guest.run("modprobe sg; udevadm settle")
    wanted = {
        "textfile": "touch /var/lib/node_exporter/scrubd.prom",
        "state": "touch /srv/scrubd/file",
        "controller": "exec 3<>/dev/sg0",
        "node": "mknod /dev/controller c 1 3",
    }
    try:
        disk = f"exec 3<>{guest.disk('LABSCSI')}"
        assert attempts(service, disk=disk, **wanted) == set(wanted)
    finally:
        guest.run(f"rm -rf {path} /var/lib/node_exporter /srv/scrubd /dev/controller")
