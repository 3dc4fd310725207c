"""pip installs the project, from a wheel or a git URL, and it works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from scrubd import __version__
from tests.rigs.needs import REPOSITORY, need_tools
from tests.rigs.wait import wait_until

IMAGE_BYTES = 3 * 2**20 + 512
CLEAN_ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
# Or pip would compile all of setuptools, in each of three environments for building.
CLEAN_ENVIRONMENT["PIP_COMPILE"] = "0"
SOURCES = ("README.md", "pyproject.toml", "packaging", "scrubd", "systemd")


def run(*words, cwd, check=True):
    done = subprocess.run(words, cwd=cwd, env=CLEAN_ENVIRONMENT, capture_output=True, text=True)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done.stdout


def wheel_of(source):
    run(sys.executable, "-m", "build", "--outdir", source.parent / "dist", cwd=source)
    return next(source.parent.glob("dist/*.whl"))


def git_url_of(source):
    need_tools("git")
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Test"]):
        run(*git, *words, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.fixture(scope="module", params=[wheel_of, git_url_of])
def venv(request, tmp_path_factory):
    """A new venv with scrubd in it, from a copy of the working tree that is then deleted."""
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    source.mkdir()
    run("cp", "-r", *SOURCES, source, cwd=REPOSITORY)
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=folder)
    pip = (sys.executable, "-m", "pip", "--python", "venv/bin/python")
    if request.param is wheel_of:
        run(*pip, "install", wheel_of(source), cwd=folder)
    else:  # The wheel shows that the libraries are named, so this one borrows them.
        run(*pip, "install", "--no-deps", git_url_of(source), cwd=folder)
        (packages,) = folder.glob("venv/lib/*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree(source)
    return folder / "venv"


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "disk.img"
    path.write_bytes(os.urandom(IMAGE_BYTES))
    return path


def test_scan_reads_an_image(venv, image):
    report = json.loads(run(venv / "bin/scrubd", "scan", "--json", image, cwd=image.parent))
    (disk,) = report["disks"]
    assert (disk["read_bytes"], disk["complete"]) == (IMAGE_BYTES, True)


def test_the_daemon_finishes_a_pass_and_stops_cleanly(venv, image, tmp_path):
    config = tmp_path / "scrubd.yaml"
    settings = {
        "discover": False,
        "state_dir": str(tmp_path / "state"),
        "socket": str(tmp_path / "sock"),
        "metrics": {"listen": "off"},
        "disks": [{"match": str(image), "first_pass": "1s"}],
    }
    config.write_text(json.dumps(settings))
    scrubd = venv / "bin/scrubd"

    def has_finished_a_pass():
        assert daemon.poll() is None
        status = run(scrubd, "status", "-c", config, "--json", cwd=tmp_path, check=False)
        return status and any(disk["passes"] for disk in json.loads(status)["disks"])

    words = [scrubd, "run", "-c", config]
    with subprocess.Popen(words, cwd=tmp_path, env=CLEAN_ENVIRONMENT) as daemon:
        try:
            wait_until(has_finished_a_pass, 90, "a pass")
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
    assert "</html>" in run(scrubd, "report", "-c", config, "-o", "-", cwd=tmp_path)


def test_both_programs_and_pip_give_the_version(venv):
    for program in ("scrubd", "scrubd-mend"):
        assert run(venv / "bin" / program, "--version", cwd=venv).split()[-1] == __version__
    assert any(venv.glob(f"lib/*/site-packages/scrubd-{__version__}.dist-info"))


def test_every_module_template_and_script_comes_with_it(venv):
    def files(package):
        paths = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
        return {path.relative_to(package) for path in paths if path.is_file()}

    (installed,) = venv.glob("lib/*/site-packages/scrubd")
    assert files(installed) == files(REPOSITORY / "scrubd")


def test_the_unit_the_config_and_the_hooks_come_with_it(venv):
    share = venv / "share/scrubd"
    for name in ("systemd/scrubd.service", "packaging/scrubd.yaml", "packaging/60-scrubd"):
        assert (share / os.path.basename(name)).read_text() == (REPOSITORY / name).read_text()
    for folder in ("hooks", "prometheus", "grafana"):
        files = [path for path in (REPOSITORY / "packaging" / folder).iterdir() if path.is_file()]
        assert sorted(os.listdir(share / folder)) == sorted(path.name for path in files)
    assert "SMTP" in run(share / "hooks/mail", "--help", cwd=venv)
