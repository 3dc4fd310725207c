"""What each address gives, and what `/status.json` may say."""

import json
from dataclasses import replace

import pytest

from scrubd.advice.remedies import FOR_TRAP
from scrubd.daemon.serve.metrics import Collector
from scrubd.daemon.serve.web import WebSite
from scrubd.host.monitoring import public_json, status_as_json
from scrubd.policy.differences import Tally
from scrubd.status import HostStatus, Remedy, Unacknowledged
from tests.unit.page.test_public import SECRET, SOUND

BROWSER = "text/html,*/*"


@pytest.mark.parametrize("prefix", ["", "/nas/scrubd"])
@pytest.mark.parametrize(
    ("path", "accept", "wanted"),
    [
        ("/disks", "*/*", b"the page"),
        ("/disks/", "*/*", b"the page"),
        ("/", BROWSER, b"the page"),
        ("/metrics", BROWSER, b"# HELP"),
        ("/disks/metrics", BROWSER, b"# HELP"),  # the page's own link, from /disks/
        ("/status.json?x=1", BROWSER, b'{"running": true}'),
        ("/favicon.ico", "image/*", b"scrubd: GET"),
    ],
)
def test_each_address_works_behind_a_proxy_that_keeps_its_prefix(prefix, path, accept, wanted):
    site = WebSite(Collector(list, dict), lambda: b"the page", lambda: {"running": True})
    reply = site.answer(None, f"GET {prefix}{path} HTTP/1.1\r\nAccept: {accept}\r\n\r\n".encode())
    assert reply.partition(b"\r\n\r\n")[2].startswith(wanted)


def test_the_public_status_is_that_of_the_command_without_file_names():
    plain = public_json([SOUND], [], ["a warning"], state_damaged=False)
    assert plain == status_as_json(HostStatus(True, [SOUND], [], ["a warning"]))
    disk = replace(
        SOUND,
        unacknowledged=Unacknowledged(unreadable=1),
        remedies=(FOR_TRAP, Remedy(SECRET, SECRET)),
        problems=("no SMART: smartctl gave no answer", f"parity: {SECRET}"),
        differences=Tally(doubtful_bytes=512, doubtful_paths=(SECRET,)),
    )
    public = public_json([disk], ["notify"], [], state_damaged=False)
    assert SECRET not in json.dumps(public) and public["has_fault"]
    [shown] = public["disks"]
    assert [condition["kind"] for condition in shown["conditions"]] == ["unreadable", "doubt"]
    assert shown["problems"][0] == disk.problems[0]
    assert shown["remedies"][0]["summary"] == FOR_TRAP.summary
