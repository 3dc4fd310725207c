"""`notify` under a real daemon, with the real Apprise and servers on loopback."""

import json
import os
import socket
from pathlib import Path

from scrubd.core.units import MIB
from scrubd.store.database import Store
from tests.rigs.daemon import ONE_PASS, free_port
from tests.rigs.filesystems import EXT4, first_byte, mounted, run
from tests.rigs.receivers import Receiver, WebHandler


def test_the_photo_is_named_and_a_receiver_that_is_down_hears_of_it_after_a_kill(
    rig, daemon, tmp_path
):
    disk, late_port = rig(32 * MIB, seed=None), free_port()
    run(*EXT4, disk.path)
    with mounted(disk.path, tmp_path / "m") as folder:
        Path(folder, "photo.jpg").write_bytes(os.urandom(16384))
        disk.fail(first_byte(f"{folder}/photo.jpg"), 512)
    (tmp_path / "late").mkdir()
    with Receiver(WebHandler, tmp_path) as up:
        (tmp_path / "urls").write_text(
            f"json://me:secret@127.0.0.1:{late_port}/secret\n"
            f"ntfy://127.0.0.1:{up.port}/secret?mode=private\n"
        )
        scrubd = daemon(disk, policy=ONE_PASS, notify=f"{tmp_path}/urls")
        told = scrubd.wait(lambda: [p["json"] for p in up.posts() if "photo" in str(p)])[0]
        assert told["title"].startswith(f"Critical on {socket.gethostname()}: {disk.path}")
        assert "/photo.jpg" in told["message"].splitlines()[0] and "scrubd-mend" in told["message"]
        scrubd.wait(lambda: scrubd.metric("scrubd_fault", part="notify") == 1, "the fault")

        test, status = scrubd.run("test-event"), scrubd.ask("status")
        assert (test.returncode, test.stdout.count("took the test")) == (1, 2)
        assert "notify URL 1 (json://...) failed: the connection was refused" in test.stderr
        assert "notify URL 1 (json://...) fails" in status["warnings"][0]
        store = Store(str(scrubd.state_dir))
        scrubd.wait(lambda: sum("photo" in str(e) for e in store.load().events.values()) == 1)
        scrubd.kill()
        state = Path(store.path).read_text(errors="replace")
        assert "secret" not in test.stdout + test.stderr + json.dumps(status) + scrubd.log() + state

        with Receiver(WebHandler, tmp_path / "late", late_port) as late:
            scrubd.start()
            post = scrubd.wait(late.posts, "the late message")[0]
        assert (post["json"]["type"], post["json"]["title"]) == ("failure", told["title"])
        assert "/photo.jpg" in post["json"]["message"] and "Authorization" in post["headers"]
        assert sum("photo" in str(post) for post in up.posts()) == 1


def test_a_bad_url_is_named_before_any_event(daemon):
    scrubd = daemon(notify=["nfty://secret"])
    checked = scrubd.run("check-config", "--json")
    (warning,) = scrubd.wait(lambda: scrubd.ask("status")["warnings"], "the warning")
    for text in (checked.stderr, warning):
        assert "notify URL 1 (nfty://...)" in text and "does not accept the URL" in text
    assert json.loads(checked.stdout)["notify"] == ["nfty://..."]
