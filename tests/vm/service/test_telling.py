"""How the installed service tells the admin: notify, hooks, the textfile and the line at login."""

import json

import pytest

from tests.rigs.needs import REPOSITORY
from tests.vm.service.service import WAIT_S
from tests.vm.stacks import MOUNT, stack

HOOKS = "/usr/share/scrubd/hooks"
INBOX = "/run/inbox"
TEXTFILE = "/var/lib/prometheus/node-exporter/scrubd.prom"


@pytest.fixture
def receivers(guest):
    guest.put(f"{INBOX}/receivers.py", (REPOSITORY / "tests/rigs/receivers.py").read_text())
    guest.run(f"systemd-run --unit receivers python3 {INBOX}/receivers.py {INBOX}")
    guest.wait_until("curl -s http://127.0.0.1/")
    yield
    guest.run(f"systemctl stop receivers; rm -r {INBOX}")


def shown_at_login(guest):
    return guest.run("script -qc 'login -f root' /dev/null", stdin="exit\n", check=False).stdout


def test_the_example_hooks_work_under_the_unit(guest, service, receivers):
    service.start({"discover": False, "on_event": [f"{HOOKS}/mail", "admin@example.org"]})
    guest.run("scrubd test-event")
    assert b"To: admin@example.org" in guest.get(f"{INBOX}/mail")

    guest.put(f"{INBOX}/url", "http://localhost/200\n", 0o600)
    config = {"discover": False, "on_event": [f"{HOOKS}/webhook", f"{INBOX}/url"]}
    guest.put("/etc/scrubd.yaml", json.dumps(config))
    guest.run("systemctl reload scrubd")
    guest.wait_until(f"scrubd test-event && test -e {INBOX}/post")
    assert json.loads(guest.get(f"{INBOX}/post"))["event"] == "test"


def test_notify_names_the_file_and_a_receiver_that_is_down_holds_up_no_other(
    guest, service, receivers, rig
):
    def message_in(folder):
        guest.wait_until(f"grep -s photo.jpg {folder}/posts", timeout_s=WAIT_S)
        return guest.run(f"grep -m1 photo.jpg {folder}/posts").json()["json"]

    urls = "json://me:secret@127.0.0.1:81/secret\nntfy://127.0.0.1:80/secret?mode=private\n"
    guest.put("/root/scrubd.urls", urls, 0o600)
    disk = rig(32 * 2**20, seed=None, attach=False)
    write = f"echo to-be-lost > {MOUNT}/photo.jpg; sync"
    with guest.plugged(disk.file, "TOLD") as device, stack(guest, f"ext4 {device}; {write}"):
        search = f"dd if={device} iflag=direct bs=1M status=none | grep -abo to-be-lost"
        disk.fail(int(guest.run(search).stdout.split(":")[0]), 512)
        entry = {"match": device, "name": "bay 3", "first_pass": "2s", "sleeps": False}
        service.start({"discover": False, "notify": "/root/scrubd.urls", "disks": [entry]})
        ntfy = message_in(INBOX)
        guest.wait_until("journalctl -u scrubd | grep 'URL 1.*connection was refused'")
        late = f"python3 {INBOX}/receivers.py {INBOX}/late 81"
        guest.run(f"mkdir {INBOX}/late; systemd-run --unit late {late}")
        try:
            posted, log = message_in(f"{INBOX}/late"), service.log()
        finally:
            guest.run("systemctl stop scrubd late")
    assert (ntfy["topic"], posted["type"]) == ("secret", "failure")
    assert posted["title"] == "Critical on guest: bay 3 (TOLD) has unreadable data"
    for message in (ntfy, posted):
        assert message["message"].startswith(f"{MOUNT}/photo.jpg is damaged: restore it")
    assert "secret" not in log


def test_a_bad_sector_shows_at_login_and_in_the_textfile_until_acknowledged(guest, service):
    guest.run("mkdir -p /var/lib/prometheus/node-exporter")
    try:
        with guest.scsi_debug(size_mib=16, bad_sectors=range(8, 9)) as device:
            config = {"metrics": {"textfile": TEXTFILE}, "disks": [{"match": device}]}
            service.start({"discover": False, **config})
            guest.wait_until("test -s /run/scrubd/notice")
            notice = guest.run("cat /run/scrubd/notice").stdout
            assert notice.count("\n") == 1 and notice.strip() in shown_at_login(guest)

            as_nobody = "setpriv --reuid nobody --regid nogroup --clear-groups"
            unacknowledged = "^scrubd_disk_unacknowledged_errors.* 1"
            guest.wait_until(f"{as_nobody} grep '{unacknowledged}' {TEXTFILE}")
            refused = guest.run(f"{as_nobody} scrubd pause", check=False)
            assert refused.code == 1 and "root" in refused.stderr

            guest.run("scrubd errors --ack")
            guest.wait_until("! test -e /run/scrubd/notice")
            greeting = shown_at_login(guest)
            assert "Debian" in greeting and "scrubd" not in greeting
            guest.run("systemctl stop scrubd")
    finally:
        guest.run("rm -r /var/lib/prometheus")
