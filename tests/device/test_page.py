"""The web page and `scrubd report` of a real daemon. SCRUBD_PICTURES=FOLDER keeps screenshots."""

import itertools
import os
import re
from pathlib import Path

import pytest

from scrubd.store.database import Store
from tests.conftest import SOAK
from tests.rigs.browser import DESKTOP, PHONE, Browser
from tests.rigs.daemon import ONE_PASS
from tests.rigs.mending import sick_fixture  # noqa: F401
from tests.rigs.past import add_past, images
from tests.rigs.sysfs import Host

MIB = 1 << 20
MARKUP = '<img src=x onerror="alert(1)">'
ASLEEP = {"sleeps": "yes"}
HOSTS = [
    (0, 0, "No disks are being scrubbed."),
    (100, 0, "100 disks have not been read"),
    (1, 10_000, "There are 9,992 more."),
]


@pytest.fixture(scope="module")
def browser():
    with Browser() as chromium:
        yield chromium


def look(browser, url, name):
    """Load a page at each width and in each colour scheme, and return its text."""
    every = itertools.product((PHONE, DESKTOP), ("light", "dark"))
    for width, scheme in every if SOAK else [(PHONE, "dark"), (DESKTOP, "light")]:
        assert browser.load(url, width, scheme, height=1400) == []
        if folder := os.environ.get("SCRUBD_PICTURES"):
            Path(folder, f"{name}-{width}-{scheme}.png").write_bytes(browser.screenshot())
        browser.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        assert browser.evaluate("document.documentElement.scrollWidth") == width
        fetched = browser.evaluate("performance.getEntriesByType('resource').map(r => r.name)")
        assert set(fetched) <= {url}
    return browser.evaluate("document.body.innerText")


def report(scrubd, path, *words):
    result = scrubd.run("report", *words, "-o", path)
    assert result.returncode == 0, result.stderr
    return path.read_text()


@pytest.mark.parametrize(("disks", "findings", "said"), HOSTS if SOAK else HOSTS[:1])
def test_chromium_shows_hosts_of_any_size(disks, findings, said, browser, daemon, tmp_path):
    scrubd = daemon(*images(tmp_path, disks, 64 * MIB), policy=ASLEEP)
    if disks:
        add_past(scrubd, days=90, findings=findings)
    assert said in look(browser, scrubd.url("/disks"), f"{disks}-disks-{findings}-findings")
    assert browser.evaluate("document.querySelectorAll('.disk').length") == disks


def test_a_damaged_disk_is_shown_and_markup_stays_text(
    browser, rig, daemon, fake_smartctl, tmp_path
):
    host, disk = Host(tmp_path / "host"), rig(8 * MIB)
    disk.fail(5 * MIB, 512)
    drive = host.sata("sda", model=f"model{MARKUP}", serial="ZL2K8Q1C", backing=disk.path)
    drive.describe(ID_FS_LABEL=f"label{MARKUP}")
    fake_smartctl.add(drive.path, model=f"drive{MARKUP}", attributes={5: 8})
    named = {"match": {"serial": "ZL2K8Q1C"}, "name": f"name{MARKUP}"}
    scrubd = daemon(policy=ONE_PASS | {"sleeps": "no"}, discover=True, env=host.env, start=False)
    scrubd.settings["disks"] = [named]
    scrubd.configure()
    scrubd.start().wait(lambda: scrubd.disk()["smart"], "SMART")
    scrubd.wait_for(passes=1, unreadable_bytes=512)

    text = look(browser, scrubd.url("/"), "damaged")
    assert [part for part in ("model", "label", "name") if part + MARKUP not in text] == []
    assert re.search(r"Reallocated sectors\s+8\n", text)
    assert "scrubd locate" in text and "No errors" not in text
    mark = "document.querySelector('.disk > :not(summary) .mark.unreadable').getBBox().x"
    assert browser.evaluate(mark) == 256 * 5 / 8 + 0.5
    assert scrubd.get("/").startswith("# HELP")

    report(scrubd, tmp_path / "report.html")
    text = look(browser, f"file://{tmp_path}/report.html", "report")
    assert f"drive{MARKUP}" in text and browser.evaluate("document.images.length") == 0
    assert re.search(r"Firmware\s+1\.0\n", text)
    assert re.search(r"  5 Reallocated_Sector_Ct +0x", text)


def test_only_the_report_names_files_and_it_does_so_with_the_daemon_down_too(sick, tmp_path):
    disk, path = sick(), tmp_path / "report.html"
    name = min(os.listdir(disk.backups))
    disk.find(offset := disk.sector_of(name, 0))
    scrubd, file = disk.scrubd, str(disk.mount / name)
    assert file in str(scrubd.disk()["remedies"])
    page = scrubd.get("/disks")
    assert "In a file" in page and name not in page.partition("<body>")[2]

    assert file in report(scrubd, path)
    scrubd.stop()
    disk.disk.clear_log()
    text = report(scrubd, path, disk.disk.path)
    assert file in text and f">{offset // 512}<" in text and "was not running" in text
    assert path.stat().st_mode & 0o777 == 0o600
    assert disk.disk.reads() == []


@pytest.mark.usefixtures("real_processes")
def test_the_page_has_the_history_from_memory_and_loads_jinja_when_first_asked(daemon, tmp_path):
    scrubd = daemon(*images(tmp_path, 1), policy=ONE_PASS)
    scrubd.wait_for(passes=1, state="resting")
    add_past(scrubd, days=61)
    maps = Path(f"/proc/{scrubd.process.pid}/maps")
    scrubd.scrape()
    assert "markupsafe" not in maps.read_text()
    os.unlink(Store(str(scrubd.state_dir)).path)
    passes = scrubd.get("/disks").partition("<h3>Passes")[2]
    assert passes.count("<tr>") == 1 + 4
    assert "markupsafe" in maps.read_text()


def test_a_report_has_the_erasure_and_replaces_nothing_but_a_report(daemon, tmp_path):
    (image,) = images(tmp_path, 1)
    scrubd = daemon(image, policy=ONE_PASS)
    assert scrubd.run("verify", image, "--erased").returncode == 0
    assert "Erased: Yes. Every byte holds zero." in report(scrubd, tmp_path / "report.html")

    os.mkfifo(tmp_path / "pipe")
    for name, cause in {
        image.name: "it is not a report of scrubd",
        "pipe": "it is not a regular file",
        "no/folder.html": "no such file or directory",
    }.items():
        result = scrubd.run("report", "-o", tmp_path / name)
        assert (result.returncode, cause in result.stderr) == (1, True)
    assert image.read_bytes() == bytes(MIB)
    assert {path.name for path in tmp_path.iterdir()} == {image.name, "pipe", "report.html"}


def test_a_report_leaves_a_sleeping_state_disk_alone_unless_told(daemon, fake_smartctl, tmp_path):
    host, path = Host(tmp_path / "host"), tmp_path / "report.html"
    holder = host.sata("sda")
    host.mount(holder, tmp_path / "state")
    drive = fake_smartctl.add(holder.path, power="standby")
    scrubd = daemon(discover=True, env=host.env, state_dir=tmp_path / "state", start=False)
    result = scrubd.run("report", "-o", path)
    assert (result.returncode, "--wake" in result.stderr, path.exists()) == (1, True, False)
    assert not drive.wakeups()
    assert "was not running" in report(scrubd, path, "--wake")
