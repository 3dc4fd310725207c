"""The tests in this folder share one installation of the real package."""

import subprocess

import pytest

from tests.rigs.needs import REPOSITORY, need_tools
from tests.vm.service.service import ready_to_install


@pytest.fixture(scope="package")
def deb(tmp_path_factory):
    need_tools("dpkg-buildpackage", "dh", "dh_python3", "scdoc")
    folder = tmp_path_factory.mktemp("deb")
    subprocess.run([REPOSITORY / "packaging/build-deb", folder], check=True)
    return next(folder.glob("*.deb"))


@pytest.fixture(scope="package")
def package(guest, deb):
    with ready_to_install(guest, deb) as service:
        yield service


@pytest.fixture
def service(package):
    """The package installed, with its service stopped and no state."""
    if not package.is_installed():
        package.install()
        package.reset()
    yield package
    package.reset()
