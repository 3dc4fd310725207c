"""The real smartctl, before emulated drives."""

import pytest

pytestmark = pytest.mark.vm_full

LOGS = "-a -l xerror -l xselftest -l devstat -l background -l defects"
POWER_CHECK = "--json=o -n standby,3,5"
LOGGER = '#!/bin/sh\necho "$*" >>/tmp/smartctl/calls\nPATH=${PATH#*:} exec smartctl "$@"\n'


@pytest.fixture
def logged(guest):
    """Run a command, and return its result and the arguments of each smartctl that it ran."""
    guest.put("/tmp/smartctl/smartctl", LOGGER, 0o755)

    def run(command):
        result = guest.run(f": >/tmp/smartctl/calls; PATH=/tmp/smartctl:$PATH {command}", False)
        return result, guest.get("/tmp/smartctl/calls").decode().splitlines()

    return run


@pytest.mark.parametrize(
    ("bus", "arguments"),
    [
        ("ata", f"-d sat {POWER_CHECK} {LOGS} -l scterc"),
        ("scsi", f"-d scsi {POWER_CHECK} {LOGS}"),
        ("nvme", f"-d nvme,0xffffffff --json=o {LOGS}"),
    ],
    ids=["ata", "scsi", "nvme"],
)
def test_each_transport_is_asked_once_with_its_own_arguments(guest, logged, bus, arguments):
    device = guest.fixed_disks()[bus]
    result, calls = logged(f"scrubd smart --json {device}")
    assert calls == [f"{arguments} {device}"]
    assert (result.code, result.json()["serial"]) == (0, f"LAB{bus.upper()}")


def test_the_arguments_for_a_usb_bridge_give_the_counts_and_read_no_log(guest, logged):
    ask = f"Smartctl('{guest.fixed_disks()['ata']}', 'sat', usb=True).poll(ask_power=False)"
    script = f"from scrubd.linux.smart.smartctl import *; print({ask}.report.reallocated_sectors)"
    result, [call] = logged(f'python3 -c "{script}"')
    assert result.stdout == "0\n"
    sent = guest.run(f"smartctl -r ioctl {call.replace('--json=o', '')}", check=False).stdout
    assert "Command=SMART READ ATTRIBUTE VALUES" in sent and "READ LOG" not in sent


def test_a_stopped_scsi_disk_is_asleep_by_its_own_word_and_stays_so(guest, logged):
    with guest.scsi_debug(size_mib=64) as device:
        guest.run(f"sg_start -r --stop {device}")
        result, calls = logged(f"scrubd smart {device}")
        assert "is asleep" in result.stdout
        assert calls[1:] == [f"-d scsi -r ioctl -n standby,3,5 -i {device}"]
        said = guest.run(f"smartctl {calls[1]}", check=False).stdout
        assert guest.run(f"sg_turs {device}", check=False).code != 0
    assert "sense_key=2 asc=4 ascq=2" in said
    guest.put("/tmp/smartctl/broken", said.replace("asc=4 ascq=2", "asc=4 ascq=3"))
    assert "(additional sense 04/03)" in logged("scrubd smart /tmp/smartctl/broken")[0].stderr
