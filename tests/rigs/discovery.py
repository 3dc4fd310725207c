"""What the tests of discovery share: a made-up host, and short views of an inventory."""

import os

import pytest

from scrubd.config.load import parse_config
from scrubd.linux.discovery.inventory import take_inventory
from tests.rigs.sysfs import Host


@pytest.fixture(name="host")
def host_fixture(tmp_path, monkeypatch):
    return Host(tmp_path / "host [1]").enter(monkeypatch)


def config_of(text=""):
    return parse_config(os.fsencode(text), "/etc/scrubd.yaml")


def inventory(text="", known=None):
    return take_inventory(config_of(text), known or {})


def taken(text="", known=None):
    """Return the disks by kernel name."""
    return {os.path.basename(disk.path): disk for disk in inventory(text, known).disks}


def reasons(text=""):
    return {os.path.basename(skip.path): skip.reason for skip in inventory(text).skipped}
