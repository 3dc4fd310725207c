"""The package itself: what it holds, and installing, upgrading and purging it."""

import subprocess

import pytest

from tests.rigs.needs import need_tools
from tests.vm.machine import SERIALS
from tests.vm.service.service import CONFIG, STATE

NEWER = "/tmp/newer.deb"


def newer_version_of(deb, folder):
    subprocess.run(["dpkg-deb", "--raw-extract", deb, folder / "tree"], check=True)
    subprocess.run(["sed", "-i", "/^Version:/s/$/+1/", folder / "tree/DEBIAN/control"], check=True)
    subprocess.run(["dpkg-deb", "--build", folder / "tree", folder / "newer.deb"], check=True)
    return (folder / "newer.deb").read_bytes()


def test_lintian_finds_no_error_and_gives_no_warning(deb):
    need_tools("lintian")
    lintian = ["lintian", "--fail-on", "error,warning", deb]
    done = subprocess.run(lintian, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.vm_full
def test_bash_completes_commands(guest, service):
    script = """
        source /usr/share/bash-completion/completions/scrubd
        COMP_WORDS=(scrubd sta); COMP_CWORD=1
        _scrubd_completion scrubd; echo "${COMPREPLY[@]}"
    """
    assert guest.run(script).stdout == "status\n"


def test_install_starts_scrubbing_an_upgrade_keeps_all_and_purge_leaves_nothing(
    guest, package, deb, tmp_path
):
    package.purge()
    package.install()
    assert package.property("ActiveState") == "active"
    assert package.property("UnitFileState") == "enabled"
    for serial in SERIALS.values():
        package.wait_for_disk(serial, lambda disk: disk["read_bytes"])
    guest.run("ls /usr/share/man/man8/scrubd.8.gz /usr/share/man/man5/scrubd.yaml.5.gz")

    guest.run(f"echo '# An edit.' >> {CONFIG}; scrubd pause LABNVME")
    config, pid = guest.get(CONFIG), package.property("MainPID")
    before = package.wait_for_disk("LABNVME", lambda disk: disk["state"] == "paused")
    guest.put(NEWER, newer_version_of(deb, tmp_path))
    package.install(NEWER)
    assert package.property("MainPID") not in ("0", pid)
    assert guest.get(CONFIG) == config
    after = package.wait_for_disk("LABNVME", lambda disk: disk["state"] == "paused")
    assert after["pass_progress"] == before["pass_progress"] > 0

    guest.run(f"dpkg --remove scrubd; test -s {CONFIG}; ls {STATE}/*")
    assert package.property("ActiveState") == "inactive"
    package.purge()
    places = "/etc /run/scrubd /usr/bin /usr/share/scrubd /var/lib"
    assert guest.run(f"find {places} -name '*scrubd*'", check=False).stdout == ""
