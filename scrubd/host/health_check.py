"""The container's health check. It passes while a heartbeat would be sent, bad sectors or not."""

import sys

from scrubd.config.load import load_config
from scrubd.config.settings import Config
from scrubd.core.errors import ScrubdError
from scrubd.host.monitoring import read_public_status
from scrubd.policy.signs_of_life import is_working


def why_unhealthy(config_path: str | None = None) -> str | None:
    try:
        config = load_config(config_path)
    except ScrubdError:  # the daemon goes on with the one that it has
        config = Config()
    try:
        disks = read_public_status(config.socket).disks  # which waits for its main loop to tick
    except ScrubdError as error:
        return error.message
    if is_working((disk.state, disk.removable) for disk in disks):
        return None
    return "no disk can be scrubbed; `scrubd status` says why"


if __name__ == "__main__":
    sys.exit(why_unhealthy())
