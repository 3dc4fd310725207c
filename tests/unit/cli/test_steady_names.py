"""A disk is called by its mount point only if that is its alone, and is meant to stay."""

import pytest

from scrubd.advice.wording import shown_name
from tests.rigs.discovery import host_fixture, taken  # noqa: F401

FSTAB = """# /dev/x /srv/tried ext4 defaults
UUID=1 /mnt/disk\\0401/ ext4 defaults 0 2
UUID=2 /srv/rotating ext4 noauto,user 0 0
UUID=3 /srv/data ext4 defaults 0 2
"""


@pytest.mark.parametrize(
    ("fstab", "point", "title"),
    [
        ("", "/mnt/s", "photos"),
        ("", "/mnt", "photos"),
        ("", "/srv/films", "/srv/films"),
        (FSTAB, "/srv/tried", "photos"),
        (FSTAB, "/srv/rotating", "photos"),
        (FSTAB, "/mnt/disk 1", "/mnt/disk 1"),
    ],
)
def test_a_passing_mount_does_not_name_a_disk(host, fstab, point, title):
    host.write("etc/fstab", fstab)
    host.mount(host.sata("sda", serial="A").partition(1).describe(ID_FS_LABEL="photos"), point)
    assert (shown_name(taken()["sda"]), taken()["sda"].mount_point) == (f"{title} (A)", point)


def test_the_members_of_a_mirror_are_not_called_alike(host):
    host.write("etc/fstab", FSTAB)
    host.mount(
        host.md("md0", [host.sata(name).partition(1) for name in ("sda", "sdb")]), "/srv/data"
    )
    assert [shown_name(taken()[name], short=True) for name in ("sda", "sdb")] == ["sda", "sdb"]
