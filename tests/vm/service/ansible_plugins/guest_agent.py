"""An Ansible connection to the guest, which has no network. The test passes each command on."""

import os
from multiprocessing.connection import Client
from pathlib import Path
from shlex import quote

from ansible.errors import AnsibleError
from ansible.plugins.connection import ConnectionBase


class Connection(ConnectionBase):
    transport = "guest_agent"
    has_pipelining = True

    def _connect(self):
        return self

    def exec_command(self, cmd, in_data=None, sudoable=True):
        with Client(os.environ["SCRUBD_GUEST_RELAY"]) as relay:
            relay.send((cmd, in_data or b""))
            return relay.recv()

    def put_file(self, in_path, out_path):
        self._checked(f"cat > {quote(out_path)}", Path(in_path).read_bytes())

    def fetch_file(self, in_path, out_path):
        Path(out_path).write_bytes(self._checked(f"cat {quote(in_path)}"))

    def _checked(self, command, data=None):
        code, output, errors = self.exec_command(command, data)
        if code:
            raise AnsibleError(os.fsdecode(errors))
        return output

    def close(self):
        self._connected = False
