"""apt upgrades the last release, on both Debians. It gets no input, so a question would fail it."""

import subprocess

import pytest

from scrubd import __version__
from tests.rigs.needs import REPOSITORY
from tests.rigs.old_version import unpack
from tests.rigs.wait import wait_until
from tests.vm.machine import SERIALS
from tests.vm.service.service import (
    CONFIG,
    DEB,
    DEFAULT_CONFIG,
    WAIT_S,
    newer_version_of,
    ready_to_install,
)

pytestmark = pytest.mark.vm_full

RELEASE = "4795fcc"
OLDER, NEWER = "/root/older.deb", "/root/newer.deb"
AT_LOGIN = "/etc/update-motd.d/60-scrubd"
DEFAULT = (REPOSITORY / "packaging/scrubd.yaml").read_bytes()


@pytest.fixture(scope="module")
def other_debs(deb, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    unpack(RELEASE, folder)
    subprocess.run([folder / "packaging/build-deb"], check=True)
    (older,) = folder.glob("dist/*.deb")
    return {OLDER: older.read_bytes(), NEWER: newer_version_of(deb, folder)}


@pytest.fixture(params=["debian_12", "debian_13"])
def host(request, deb, other_debs):
    """A guest with no scrubd installed and the three packages at hand, and its service."""

    def prepared(guest, service):
        service.purge()
        for path, content in other_debs.items():
            guest.put(path, content)
        yield guest, service
        service.purge()
        places = "/etc /run/scrubd /usr/bin /usr/share/scrubd /var/lib"
        assert guest.run(f"find {places} -name '*scrubd*'", check=False).stdout == ""

    if request.param == "debian_12":
        yield from prepared(request.getfixturevalue("guest"), request.getfixturevalue("package"))
    else:
        guest = request.getfixturevalue("debian_13")
        with ready_to_install(guest, deb) as service:
            yield from prepared(guest, service)


def findings(service):
    keys = ("device", "offset_bytes", "length_bytes")
    return [tuple(error[key] for key in keys) for error in service.errors()]


def test_an_upgrade_over_an_edited_config_asks_nothing_and_loses_nothing(host):
    guest, service = host
    nvme = SERIALS["nvme"]
    service.install(OLDER)
    with guest.scsi_debug(size_mib=16, bad_sectors=range(8, 9)) as device:
        guest.run(f"""
            echo '  - {{match: {{serial: {nvme}}}, name: cache}}' >> {CONFIG}
            echo '  - {{match: {device}, first_pass: 1s}}' >> {CONFIG}
            echo '# An edit.' >> {AT_LOGIN}
            systemctl reload scrubd
        """)
        wait_until(lambda: findings(service) == [(device, 4096, 512)], WAIT_S, "the finding")
        service.wait_for_disk(nvme, lambda disk: disk["read_bytes"] and disk["name"] == "cache")
        guest.run("scrubd pause")
        before = service.wait_for_disk(nvme, lambda disk: disk["state"] == "paused")
        config = guest.get(CONFIG)

        service.install()
        assert guest.run("dpkg --audit").stdout == ""
        assert guest.get(CONFIG) == config and guest.get(DEFAULT_CONFIG) == DEFAULT
        assert service.property("UnitFileState") == "enabled"
        after = service.wait_for_disk(nvme, lambda disk: disk["state"] == "paused")
        assert after["name"] == "cache"
        assert after["pass_progress"] == before["pass_progress"] > 0
        wait_until(lambda: findings(service) == [(device, 4096, 512)], WAIT_S, "the same finding")
        metrics = guest.run("curl -sf http://127.0.0.1:19197/metrics").stdout
        assert f'scrubd_build_info{{version="{__version__}"}}' in metrics
        guest.run("systemctl stop scrubd")


def test_only_an_unedited_config_follows_the_default(host):
    guest, service = host

    def install(deb):
        guest.run(f"PATH=/run/quick:$PATH dpkg --install {deb}", timeout_s=400)

    # Starting the service and compiling its code would take minutes, and are tested above.
    guest.run("""
        systemctl mask --runtime scrubd
        mkdir -p /run/quick; ln -sf /bin/true /run/quick/py3compile
    """)
    try:
        install(OLDER)
        assert guest.get(CONFIG) != DEFAULT
        install(DEB)
        assert guest.get(CONFIG) == DEFAULT
        guest.run(f"chmod 600 {CONFIG}")
        install(NEWER)
        assert guest.get(CONFIG) == guest.get(DEFAULT_CONFIG) != DEFAULT
        assert guest.run(f"stat -c %a {CONFIG}").stdout == "600\n"

        service.purge()
        install(DEB)
        assert guest.get(CONFIG) == DEFAULT
        guest.run(f"echo '# An edit.' >> {CONFIG}")
        install(NEWER)
        assert guest.get(CONFIG) == DEFAULT + b"# An edit.\n"

        guest.run(f"rm {CONFIG}")
        install(NEWER)
        guest.run(f"test ! -e {CONFIG}")
    finally:
        guest.run("systemctl unmask --runtime scrubd; rm -r /run/quick")
