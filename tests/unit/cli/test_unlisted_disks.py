"""A disk that `verify` has recorded, although the config leaves it out."""

import subprocess
from dataclasses import replace

import pytest

from scrubd.cli.control import damaged_unlisted
from scrubd.config.load import load_config
from scrubd.core.errors import ScrubdError
from scrubd.host.access import OpenHost
from tests.rigs.command import MEND, scrubd


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "scrubd.yaml"
    path.write_text("discover: false\nstate_dir: state\nsocket: s\nmetrics: {listen: off}\n")
    return load_config(str(path))


def test_it_is_found_by_its_id_until_another_has_its_path(tmp_path, config):
    image = tmp_path / "disk.img"
    image.write_bytes(bytes(4096))
    assert scrubd("verify", image, "-c", tmp_path / "scrubd.yaml").returncode == 0
    status = OpenHost(config).status
    [disk] = status.former_disks
    assert OpenHost(config).recorded(disk.id).node.path == str(image)
    assert OpenHost(config).recorded(disk.id).status.state == "resting"
    damaged = replace(status, former_disks=[replace(disk, unreadable_bytes=512)])
    [line] = damaged_unlisted(OpenHost(config, damaged), "errors")
    assert line.endswith(f"scrubd errors {image}")
    refused = scrubd("errors", image, "--recheck", "-c", tmp_path / "scrubd.yaml")
    assert f"scrubd verify {image}" in refused.stderr
    argv = [*MEND, image, "--zero", "-c", tmp_path / "scrubd.yaml"]
    mended = subprocess.run(argv, capture_output=True, text=True)
    assert mended.returncode == 0 and f"scrubd verify {image}" in mended.stdout

    other = image.rename(tmp_path / "other.img")
    image.symlink_to(other)
    with pytest.raises(ScrubdError):
        OpenHost(config).disk(disk.id)
    assert damaged_unlisted(OpenHost(config, damaged), "errors") == []
