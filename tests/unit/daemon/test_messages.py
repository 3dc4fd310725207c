"""What a message of `notify` says, and how the real Apprise brings it to servers on loopback."""

import sys
from dataclasses import replace

import pytest

from scrubd.advice.conditions import CONDITIONS
from scrubd.config.notify import Notify
from scrubd.daemon.notify.apprise_child import send
from scrubd.daemon.notify.backlog import Backlog, WaitingEvent
from scrubd.daemon.notify.message import compose
from scrubd.daemon.notify.urls import Messenger, url_receivers
from scrubd.disk.events import NEWS, Event
from scrubd.policy.health.verdict import Health
from tests.rigs.daemon import free_port
from tests.rigs.disk_state import HeldDisk
from tests.rigs.receivers import Receiver, WebHandler

STATUS = HeldDisk().state.status()
MARKUP = "<b>[a](http://b) `c` *d*"
MESSAGE = {"severity": "failure", "title": f"t {MARKUP}", "body": f"one\n{MARKUP}"}


def event(kind, offset_bytes=None, disk="A", says="has news", **details):
    if offset_bytes is not None:
        details |= {"offset_bytes": offset_bytes, "length_bytes": 512}
    return Event(kind, disk, "/dev/sdx", 0, f"/dev/sdx ({disk}) {says}", details)


def place(offset_bytes, lies_in, summary, command=None):
    return event("located", offset_bytes, lies_in=lies_in, summary=summary, command=command)


def message(*events, status=STATUS, now_s=0):
    call = Backlog(WaitingEvent(each.document) for each in events)
    return compose(call, {"A": status}.get, "nas", now_s)


def test_the_damaged_photo_comes_before_the_free_space_with_its_next_step():
    told = message(
        event("smart", says="reports that 1 sector is pending"),
        *(event("unreadable", at, says="has 512 B of unreadable data") for at in (0, 4096)),
        place(0, "free", "the sector is in free space: no data is lost", "mend --zero"),
        place(4096, "file", "/photo.jpg is damaged: restore it from a backup", "mend --file"),
    )
    assert told[:2] == ("failure", "Critical on nas: /dev/sdx has unreadable data")
    assert told.body.splitlines() == [
        "/photo.jpg is damaged: restore it from a backup.",
        "mend --file",
        "The sector is in free space: no data is lost.",
        "It has 512 B of unreadable data. There is 1 more like it.",
        "It reports that 1 sector is pending.",
        "Details: scrubd status /dev/sdx",
    ]


def test_free_space_is_no_comfort_while_another_finding_is_not_located():
    told = message(event("unreadable", 0), event("unreadable", 4096), place(0, "free", "no loss"))
    assert "loss" not in told.body and "scrubd locate /dev/sdx" in told.body
    later = message(place(4096, "file", "/photo.jpg is damaged"))
    assert later.title == "Critical on nas: /dev/sdx has an error in a file"


def test_what_was_healed_while_the_message_waited_is_not_told_as_damage():
    damage = event("unreadable", 0), place(0, "file", "/photo.jpg is damaged")
    told = message(*damage, event("healed", 0), now_s=3600)
    assert told.severity == "success" and "photo" not in told.body
    assert "This happened at 19" in told.body
    assert message(event("healed", 0), *damage).severity == "failure"


def test_a_disk_that_is_gone_by_now_is_not_named_by_its_device():
    told = message(event("missing"), event("weak", 0), status=replace(STATUS, state="missing"))
    assert told.title == "Warning on nas: A is missing" and "sdx" not in told.body
    assert told.body.startswith("It is missing. Check its cable") and "scrubd forget A" in told.body


def test_any_amount_of_news_fits_a_phone_and_keeps_the_files_own_name():
    paths = (f"/{'folder/' * 500}\x1b{number}.jpg is damaged" for number in range(50))
    one = message(*(place(4096 * n, "file", path, path) for n, path in enumerate(paths)))
    many = message(*(event("missing", disk=f"D{n}") for n in range(99)), event("stuck"))
    assert max(len(one.body), len(many.body)) <= 900 and r"\x1b0.jpg is damaged" in one.body
    assert many.title == "Critical on nas: /dev/sdx does not answer, and 99 more disks have news"


def test_every_kind_but_a_finished_pass_makes_a_message():
    kinds = {*NEWS, *(row.kind for row in CONDITIONS if row.log_phrase)}
    events = [event(kind, lies_in="file", summary="s") for kind in kinds]
    sent = {one.kind for one in events if Messenger().wants(one.document) and message(one).title}
    assert kinds - sent == {"pass"}


def test_the_file_at_a_weak_place_is_no_more_than_a_warning():
    weak, located = replace(STATUS, new_weak_places=1), place(0, "file", "/photo.jpg is at risk")
    assert message(event("weak", 0), located, status=weak).severity == "warning"
    assert message(located, status=weak).severity == "warning"


@pytest.fixture
def server(tmp_path):
    with Receiver(WebHandler, tmp_path) as server:
        yield server


def test_a_name_stays_text_in_plain_html_and_markdown_services(server):
    for url in ("json://{}", "json://{}?format=html", "json://{}?format=markdown", "hassio://{}/x"):
        assert send(url.format(f"127.0.0.1:{server.port}"), MESSAGE) is None
    plain, html, *markdown = (post["json"] for post in server.posts())
    assert [plain[key] for key in ("type", "title", "message")] == list(MESSAGE.values())
    assert "&lt;b&gt;" in html["message"] and "<b>" not in html["message"]
    for post in markdown:
        assert post["message"] == "`one`  \n`<b>[a](http://b) \\x60c\\x60 *d*`"
        assert not set("<[`*") & set(post["title"])


def test_telegram_gets_a_name_as_text(server, monkeypatch):
    import apprise

    url = "tgram://123456789:abcdefg_hijklmnop/100"
    plugin = type(apprise.Apprise.instantiate(url))
    monkeypatch.setattr(plugin, "notify_url", f"http://127.0.0.1:{server.port}/bot")
    assert send(url, MESSAGE) is None
    (post,) = (post["json"] for post in server.posts())
    assert (post["parse_mode"], post["text"].count("&lt;b&gt;[a]")) == ("HTML", 2)
    assert "one" in post["text"].splitlines()


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("json://me:secret@127.0.0.1:{up}/401/secret", "refused the login (HTTP 401)"),
        ("json://127.0.0.1:{up}/503/secret", "has a fault (HTTP 503)"),
        ("ntfy://127.0.0.1:{down}/secret?mode=private", "connection was refused"),
        ("nfty://secret", "does not accept the URL"),
    ],
)
def test_a_failure_names_its_cause_and_no_part_of_the_url(server, url, cause):
    problem = send(url.format(up=server.port, down=free_port()), MESSAGE)
    assert cause in problem and "secret" not in problem


def test_without_apprise_the_way_to_install_it_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert "apt install apprise" in send("json://127.0.0.1", None)


def test_a_file_of_urls_that_cannot_be_read_is_a_receiver_that_fails(tmp_path):
    (receiver,) = url_receivers(Notify(path=f"{tmp_path}/absent"))
    assert "no such file" in receiver.send(Backlog()) and receiver.wants(event("smart").document)


def test_a_verdict_that_comes_with_a_finding_gives_its_reasons_once():
    status = replace(STATUS, state="stuck", health=Health("replace", ("It is worn out.",)))
    verdict = event("health", says="should be replaced. It is worn out.", level="replace")
    body = message(event("unreadable", 0), verdict, status=status).body
    assert body.count("worn out") == 1 and "replace this disk" in body
