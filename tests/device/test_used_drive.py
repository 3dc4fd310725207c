"""What `scrubd verify` tells the buyer of a used drive."""

from scrubd.core.units import MIB
from tests.device.test_verify import AT_REST, verify


def test_a_drive_whose_hours_were_reset_fails_until_its_buyer_keeps_it(rig, fake_smartctl, daemon):
    disk = rig(MIB)
    past = {"power_on_hours": 3, "farm_hours": 27_000, "self_tests": [("long", "aborted", 2)]}
    fake_smartctl.add(disk.path, model="ST16000NM001G-2KK103", **past)
    scrubd = daemon(disk, policy=AT_REST | {"smart_type": "usbjmicron"})
    exit_code, result = verify(scrubd, disk.path)
    assert [check["name"] for check in result["checks"] if check["result"] != "proven"] == ["age"]
    assert (exit_code, result["smart_after"]["farm_hours"]) == (3, 27_000)
    assert scrubd.disk()["phase"] == "normal"
    scrubd.ask("ack")
    done = scrubd.run("verify", disk.path)
    said = " ".join(done.stdout.split())
    assert done.returncode == 0 and "at least 27,000 hours" in said and "was aborted" in said
