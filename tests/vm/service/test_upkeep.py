"""The package itself: what it holds, and upgrading and purging it."""

import subprocess

import pytest

from tests.rigs.needs import need_tools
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


def test_an_upgrade_and_a_removal_keep_config_and_state_and_a_purge_leaves_nothing(
    guest, service, deb, tmp_path
):
    service.start()
    service.wait_for_disk("LABNVME", lambda disk: disk["read_bytes"])
    guest.run(f"echo '# An edit.' >> {CONFIG}; scrubd pause LABNVME")
    config, pid = guest.get(CONFIG), service.property("MainPID")
    before = service.wait_for_disk("LABNVME", lambda disk: disk["state"] == "paused")
    guest.put(NEWER, newer_version_of(deb, tmp_path))
    service.install(NEWER)
    assert service.property("MainPID") not in ("0", pid)
    assert guest.get(CONFIG) == config
    after = service.wait_for_disk("LABNVME", lambda disk: disk["state"] == "paused")
    assert after["pass_progress"] == before["pass_progress"] > 0

    guest.run(f"dpkg --remove scrubd; test -s {CONFIG}; ls {STATE}/*")
    assert service.property("ActiveState") == "inactive"
    service.purge()
    places = "/etc /run/scrubd /usr/bin /usr/share/scrubd /var/lib"
    assert guest.run(f"find {places} -name '*scrubd*'", check=False).stdout == ""
