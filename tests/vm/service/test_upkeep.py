"""The package itself: what it holds, and upgrading and purging it."""

import gzip
import subprocess

import pytest

from scrubd import __version__
from tests.rigs.needs import need_tools
from tests.vm.service.service import CONFIG, STATE, newer_version_of

NEWER = "/tmp/newer.deb"


def test_lintian_finds_no_error_and_gives_no_warning(deb):
    need_tools("lintian")
    lintian = ["lintian", "--fail-on", "error,warning", deb]
    done = subprocess.run(lintian, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_package_its_changelog_and_its_man_pages_give_the_version(deb, tmp_path):
    subprocess.run(["dpkg-deb", "--raw-extract", deb, tmp_path], check=True)
    assert f"Version: {__version__}\n" in (tmp_path / "DEBIAN/control").read_text()
    changelog = gzip.decompress((tmp_path / "usr/share/doc/scrubd/changelog.gz").read_bytes())
    assert changelog.decode().startswith(f"scrubd ({__version__})")
    assert (tmp_path / "usr/share/doc/scrubd/CHANGELOG.md").exists()
    pages = [gzip.decompress(page.read_bytes()) for page in tmp_path.glob("usr/share/man/*/*")]
    assert [f'"scrubd {__version__}"' in page.decode() for page in pages] == [True] * 3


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
