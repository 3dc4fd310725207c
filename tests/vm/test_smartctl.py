"""The real smartctl, before emulated drives."""

import json

import pytest

pytestmark = pytest.mark.vm_full


def ask(guest, device, smart_type):
    script = f"""if True:
        import json
        from scrubd.linux.smart.smartctl import Smartctl
        smartctl = Smartctl({device!r}, {smart_type!r})
        power, answer = smartctl.power(), smartctl.poll(ask_power=True)
        print(json.dumps([power.value, answer.power.value, answer.report and answer.report.serial]))
    """
    return json.loads(guest.python(script).stdout)


@pytest.mark.parametrize(("bus", "smart_type"), [("ata", "sat"), ("scsi",) * 2, ("nvme",) * 2])
def test_a_drive_of_each_protocol_is_awake_and_gives_its_serial(guest, bus, smart_type):
    answer = ask(guest, guest.fixed_disks()[bus], smart_type)
    assert answer == ["awake", "awake", f"LAB{bus.upper()}"]


def test_a_stopped_scsi_disk_is_asleep_and_stays_so(guest):
    with guest.scsi_debug(size_mib=64) as device:
        guest.run(f"sg_start -r --stop {device}")
        assert ask(guest, device, "scsi") == ["asleep", "asleep", None]
        assert guest.run(f"sg_turs {device}", check=False).code != 0
