"""Finds the attached disk that a command's argument names, by the ids that the daemon gave."""

from scrubd.config.settings import Config
from scrubd.linux.discovery.inventory import find_disk, take_inventory
from scrubd.linux.disk import Disk


def named_disk(name: str, config: Config) -> Disk:
    if "/" in name:
        return find_disk(name, config)
    from scrubd.api.records import places_of, stored_records

    # Which of two twins has which id is known only to the state.
    return find_disk(name, config, places_of(stored_records(config, take_inventory(config).disks)))
