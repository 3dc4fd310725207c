"""Real ansible-playbook runs the shipped role against the guest."""

import json
import os
import subprocess
import tempfile
import threading
from multiprocessing.connection import Client, Listener
from pathlib import Path

import pytest

from tests.rigs.needs import REPOSITORY, need_tools
from tests.vm.machine import SERIALS

pytestmark = pytest.mark.vm_full


@pytest.fixture
def play(guest, package, deb):
    """`play(config)` returns the run's output. The agent takes one client, so this relays."""
    need_tools("ansible-playbook")

    def relay(listener):
        while True:
            with listener.accept() as plugin:
                if (request := plugin.recv()) is None:
                    return
                done = guest.run(request[0], check=False, timeout_s=400, stdin=request[1])
                plugin.send((done.code, os.fsencode(done.stdout), os.fsencode(done.stderr)))

    def play(config):
        variables = {
            "scrubd_deb": str(deb),
            "scrubd_config": config,
            "ansible_python_interpreter": "/usr/bin/python3",
        }
        playbook = REPOSITORY / "packaging/ansible/site.yml"
        options = ["-iguest,", "-cguest_agent", "-uroot", f"-e{json.dumps(variables)}"]
        return subprocess.run(
            ["ansible-playbook", *options, playbook],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ).stdout

    package.purge()
    with tempfile.TemporaryDirectory() as folder, Listener(f"{folder}/relay") as listener:
        settings = {
            "ANSIBLE_CONNECTION_PLUGINS": str(Path(__file__).with_name("ansible_plugins")),
            "ANSIBLE_HOME": folder,
            "ANSIBLE_PIPELINING": "true",
            "LC_ALL": "C.UTF-8",
            "SCRUBD_GUEST_RELAY": listener.address,
        }
        threading.Thread(target=relay, args=[listener], daemon=True).start()
        yield play
        with Client(listener.address) as stopper:
            stopper.send(None)
    guest.run("rm -rf /etc/scrubd.d /var/cache/scrubd.deb")
    package.reset()


def test_the_role_configures_before_the_first_start_and_then_changes_nothing(guest, package, play):
    entry = {"match": {"transport": "nvme"}, "name": "cache"}
    config = {"discover": False, "disks": [entry]}
    output = play(config)
    assert "failed=0" in output and "unreachable=0" in output, output
    assert package.disks()[SERIALS["nvme"]]["name"] == "cache"
    assert package.log().count("new disk") == 1
    first_start = package.property("InvocationID")

    assert "changed=0    unreachable=0    failed=0" in (output := play(config)), output
    line = guest.run("setpriv --reuid nobody scrubd status --nagios").stdout
    assert line.startswith("SCRUBD OK - no errors found on 1 disk")

    assert "unknown key 'discovery'" in play({"discovery": True})
    guest.run("scrubd check-config")
    entry["name"] = "scratch"
    assert "failed=0" in (output := play(config)), output
    package.wait_for_disk(SERIALS["nvme"], lambda disk: disk["name"] == "scratch")
    assert package.property("InvocationID") == first_start
