"""A page that is left open in Chromium. SCRUBD_PICTURES=FOLDER keeps screenshots."""

import json
import os
import re
import signal
from dataclasses import replace
from pathlib import Path

import jinja2
import pytest
import yaml

from scrubd.page.render import render_page
from scrubd.policy.health.verdict import Health
from scrubd.status import ParityStoreStatus, ProtectionStatus
from tests.conftest import SOAK
from tests.rigs.browser import PHONE, Browser
from tests.rigs.daemon import ONE_PASS
from tests.rigs.needs import REPOSITORY
from tests.rigs.wait import wait_until
from tests.unit.page.test_public import NO_DETAIL, SOUND

MIB = 1 << 20
OPEN = "[...document.querySelectorAll('.disk[open]')].map(disk => disk.id)"
SHOWN = "[...document.querySelectorAll('.disk:not([hidden]) h2')].map(name => name.innerText)"


@pytest.fixture(scope="module")
def browser():
    with Browser() as chromium:
        yield chromium


def picture(browser, name):
    if folder := os.environ.get("SCRUBD_PICTURES"):
        Path(folder, f"{name}.png").write_bytes(browser.screenshot())


def wait_to_see(browser, words, name, *, within_s=60):
    """Only `make soak` waits for the page's own timer. Coming back to its tab refreshes it too."""

    def is_seen():
        if not SOAK:
            browser.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        return words in browser.evaluate("document.body.innerText")

    wait_until(is_seen, within_s if SOAK else 60, words)
    picture(browser, name)


def test_an_open_page_follows_a_sector_and_the_daemon(browser, rig, daemon):
    disks = [rig(8 * MIB), rig(8 * MIB)]
    scrubd = daemon(*disks, policy=ONE_PASS | {"parity": "on"})
    for each in disks:
        scrubd.wait_for(each, passes=1, state="resting")
    assert browser.load(scrubd.url("/nas/disks/"), height=1000) == []
    [disk] = [each for each in disks if os.path.basename(each.path) == browser.evaluate(SHOWN)[1]]
    browser.evaluate("document.querySelector('.disk:last-child > summary').click()")
    [opened] = browser.evaluate(OPEN)
    wait_to_see(browser, "No errors", "live-sound")

    disk.fail(5 * MIB, 512)
    assert scrubd.run("now", disk.path).returncode == 0
    scrubd.wait_for(disk, unreadable_bytes=512)
    wait_to_see(browser, "has unreadable data.", "live-bad", within_s=15)
    assert "unreadable" in browser.evaluate(SHOWN)[0]
    assert "needs attention" in browser.evaluate("document.title")
    assert home_assistant(scrubd) == "True"

    disk.heal()
    assert scrubd.run("errors", "--recheck", disk.path).returncode == 0
    scrubd.wait_for(disk, unreadable_bytes=0)
    wait_to_see(browser, "No new errors", "live-healed", within_s=15)
    assert home_assistant(scrubd) == "False"

    browser.evaluate("getSelection().selectAllChildren(document.querySelector('h2'))")
    selected = browser.evaluate("getSelection().toString()")
    scrubd.stop()
    wait_to_see(browser, "scrubd does not answer.", "live-gone", within_s=15)
    scrubd.start()
    wait_until(lambda: not is_gone(browser), 60, "the page to come back")
    if SOAK:
        scrubd.process.send_signal(signal.SIGSTOP)
        wait_to_see(browser, "scrubd does not answer.", "live-frozen")
    assert browser.evaluate(OPEN) == [opened]
    assert browser.evaluate("getSelection().toString()") == selected != ""


def is_gone(browser):
    browser.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    return "does not answer" in browser.evaluate("document.body.innerText")


def home_assistant(scrubd):
    """Return what the manual's recipe makes of the daemon's status."""
    manual = "".join(path.read_text() for path in (REPOSITORY / "docs").rglob("*.md"))
    [rest] = yaml.safe_load(re.search(r"(?s)```yaml\n(rest:.*?)```", manual)[1])["rest"]
    status = json.loads(scrubd.get("/" + rest["resource"].rpartition("/")[2]))
    template = jinja2.Template(rest["binary_sensor"][0]["value_template"])
    return template.render(value_json=status).strip()


def test_among_many_disks_a_dead_and_a_missing_one_come_first_on_a_phone(browser, tmp_path):
    old = {"health": Health("watch", ("It has 8 reallocated sectors.",))}
    kept = ProtectionStatus(1.0, 1.79e9, 0.97, 1.79e9, ParityStoreStatus(0.97, 1.79e9))
    dead = {"state": "unusable", "reason": "every read fails", "cable": True}
    count = 100 if SOAK else 30
    changes = [*[old] * 21, *[{"protection": kept}] * (count - 23), {"state": "missing"}, dead]
    disks = [
        replace(SOUND, id=f"ata-ZL{n}", name=f"bay {n}", model="ST8000VN004", serial=f"ZL{n}", **c)
        for n, c in enumerate(changes, 1)
    ]
    (path := tmp_path / "page.html").write_bytes(render_page([(d, NO_DETAIL) for d in disks], []))

    browser.load(f"file://{path}", PHONE, height=667, scripts=False)
    picture(browser, "many-phone")
    leading = browser.evaluate("document.querySelector('.conditions').innerText")
    assert re.match(rf"(?s)bay {count} .*every read fails.*bay {count - 1} .*is missing", leading)
    assert (
        browser.evaluate("document.querySelector('.conditions').getBoundingClientRect().bottom")
        < 667
    )
    assert browser.evaluate(SHOWN)[:2] == [
        f"bay {count} cannot be read",
        f"bay {count - 1} is missing",
    ]
    assert browser.evaluate("document.querySelector('#filter').hidden")

    browser.load(f"file://{path}#disk-ata-ZL25", PHONE, height=1200)
    picture(browser, "many-phone-protected")
    assert browser.evaluate(OPEN) == ["disk-ata-ZL25"]
    browser.evaluate("document.querySelector('#filter').value = 'REALLOCATED zl2'")
    browser.evaluate("dispatchEvent(new Event('input'))")
    assert browser.evaluate(SHOWN) == ["bay 2", "bay 20", "bay 21"]
    browser.evaluate("document.querySelector('.conditions a').click()")
    picture(browser, "many-phone-dead")
    assert f"disk-ata-ZL{count}" in browser.evaluate(OPEN)
    assert len(browser.evaluate(SHOWN)) == count
    heights = "[...document.querySelectorAll('[open] pre span')].map(word => word.offsetHeight)"
    assert max(browser.evaluate(heights)) < 30, "a line ends inside an option"
    assert browser.evaluate("document.documentElement.scrollWidth") == PHONE


def test_a_report_for_a_seller_has_the_printout_that_shows_the_fault(
    browser, rig, daemon, fake_smartctl, tmp_path
):
    disk = rig(8 * MIB)
    drive = fake_smartctl.add(disk.path)
    policy = ONE_PASS | {"smart_every": "1s", "smart_type": "sat", "sleeps": "no"}
    scrubd = daemon({"match": disk, "name": "anns-diary"}, policy=policy)
    scrubd.wait(lambda: scrubd.disk()["smart"], "SMART")
    drive.set(self_test_lba=4096)
    scrubd.wait(lambda: scrubd.disk()["smart_warnings"], "the failed self-test")
    assert scrubd.run("report", "--for-seller", "-o", "-").returncode == 2
    result = scrubd.run("report", disk.path, "--for-seller", "-o", "-")
    assert result.returncode == 0 and result.stdout.endswith("</html>")
    assert "read failure" in result.stdout.partition("The drive's own report")[2]
    assert "anns-diary" not in result.stdout and disk.path not in result.stdout
    (path := tmp_path / "seller.html").write_text(result.stdout)
    assert browser.load(f"file://{path}", height=1400) == []
    picture(browser, "seller")
    assert "FAILED" in browser.evaluate("document.querySelector('.notice').innerText")
