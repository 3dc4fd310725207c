"""The Debian package in the guest, and the service that it installs."""

import contextlib
import json
import subprocess
from shlex import quote

from tests.rigs.wait import wait_until
from tests.vm.guest import SOURCE_COMMAND, SOURCE_FOLDER

DEB = "/root/scrubd.deb"  # A reboot empties /tmp.
CONFIG = "/etc/scrubd.yaml"
DEFAULT_CONFIG = "/usr/share/scrubd/scrubd.yaml"
STATE = "/var/lib/scrubd"
DROP_IN = "/etc/systemd/system/scrubd.service.d/test.conf"
WAIT_S = 180
CLIENT = """
import _socket, sys
daemon = _socket.socket(_socket.AF_UNIX)
daemon.connect("/run/scrubd/control.sock")
daemon.sendall(b'{"command": "%s"}\\n' % sys.argv[1].encode())
print(open(daemon.detach()).readline())
"""


class Service:
    def __init__(self, guest):
        self._guest = guest

    def is_installed(self):
        return self._guest.run("test -e /usr/bin/scrubd", check=False).code == 0

    def install(self, deb=DEB):
        self._guest.run(f"apt-get install --yes {deb}", timeout_s=400)

    def purge(self):
        self._guest.run("dpkg --purge scrubd", timeout_s=400)

    def start(self, config=""):
        self._guest.put(CONFIG, config if isinstance(config, str) else json.dumps(config))
        self._guest.run("systemctl start scrubd")

    def reset(self):
        """Stop it, and drop its state and whatever a test added to the unit."""
        self._guest.run(f"""
            systemctl stop scrubd || [ $? = 5 ]  # 5: not installed
            systemctl reset-failed
            rm -rf {STATE} /run/scrubd
            if [ -e {DROP_IN} ]; then rm {DROP_IN}; systemctl daemon-reload; fi
        """)

    def add_drop_in(self, text):
        self._guest.put(DROP_IN, text)
        self._guest.run("systemctl daemon-reload")

    def property(self, name):
        return self._guest.run(f"systemctl show scrubd --value -p {name}").stdout.strip()

    def log(self):
        """What the running daemon has logged since it started."""
        match = f"_SYSTEMD_INVOCATION_ID={self.property('InvocationID')}"
        return self._guest.run(f"journalctl --sync; journalctl -o cat {match}").stdout

    def disks(self):
        """The disks of `scrubd status --json`, by serial."""
        return {disk["serial"]: disk for disk in self._ask("status")["disks"]}

    def errors(self):
        return self._ask("errors")["errors"]

    def _ask(self, command):
        """Straight from the socket, since a scrubd command takes seconds under emulation."""
        return self._guest.run(f"python3 -IS - {command}", stdin=CLIENT).json()

    def wait_for_disk(self, serial, condition):
        """Return the disk's status once `condition` holds for it."""
        seen = {}

        def holds():
            seen.update(self.disks())
            return serial in seen and condition(seen[serial])

        try:
            wait_until(holds, WAIT_S, serial)
        except TimeoutError:
            raise AssertionError(f"{serial} stayed {seen.get(serial)}\n{self.log()}") from None
        return seen[serial]

    def run_confined(self, shell):
        """Run a script with the unit's rights, in the daemon's place, and return its output."""
        self._guest.put("/run/confined", shell)
        self.add_drop_in(
            "[Service]\nType=oneshot\nRestart=no\nStandardOutput=truncate:/run/confined.out\n"
            "ExecStopPost=\nExecStart=\nExecStart=bash -eo pipefail /run/confined\n"
        )
        started = self._guest.run("systemctl start scrubd", check=False)
        output = self._guest.run("cat /run/confined.out").stdout
        assert started.code == 0, output
        return output


@contextlib.contextmanager
def ready_to_install(guest, deb):
    """Put the package in the guest, with the working tree's copy of scrubd out of its way."""
    guest.put(DEB, deb.read_bytes())
    guest.run(f"rm -r {SOURCE_COMMAND}* {SOURCE_FOLDER}/{{scrubd,pySMART}}")
    service = Service(guest)
    yield service
    service.purge()
    guest.install_source()


def newer_version_of(deb, folder):
    """Return the bytes of a later package, whose default config differs."""
    tree = folder / "tree"
    subprocess.run(["dpkg-deb", "--raw-extract", deb, tree], check=True)
    subprocess.run(["sed", "-i", "/^Version:/s/$/+1/", tree / "DEBIAN/control"], check=True)
    subprocess.run(["sed", "-i", "$a# A later default.", f"{tree}{DEFAULT_CONFIG}"], check=True)
    subprocess.run(["dpkg-deb", "-Zgzip", "--build", tree, folder / "newer.deb"], check=True)
    return (folder / "newer.deb").read_bytes()


def sectors_read(guest, device):
    """The kernel's count of 512-byte sectors read from a disk."""
    name = device.removeprefix("/dev/")
    return int(guest.run(f"cat /sys/block/{quote(name)}/stat").stdout.split()[2])
