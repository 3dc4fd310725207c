"""The heartbeat and the summary of a real daemon, at servers on loopback."""

import signal
import time

from scrubd.core.units import MIB
from scrubd.store.database import Store
from tests.rigs.daemon import FLAT_OUT, ONE_PASS, free_port
from tests.rigs.receivers import Receiver, WebHandler


class Pinged(WebHandler):
    def do_GET(self):
        self.server.folder.joinpath(f"ping {time.monotonic()} {self.path[1:]}").touch()
        super().do_GET()


def test_the_pings_go_on_in_a_pause_and_stop_when_nothing_is_read(rig, daemon, tmp_path):
    def pings():
        return len(list(tmp_path.glob("ping * secret")))

    def assert_pinging():
        before = pings()
        scrubd.wait(lambda: pings() >= before + 2, "two pings")

    def assert_silent():
        before = pings()
        time.sleep(4)
        assert pings() <= before + 1  # one may have been on its way

    disk, port = rig(4 * MIB), free_port()
    (tmp_path / "url").write_text(f"http://127.0.0.1:{port}/secret\n")
    scrubd = daemon(
        disk, policy=ONE_PASS, heartbeat=f"{tmp_path}/url", heartbeat_every="1ms", on_event="off"
    )
    scrubd.wait(lambda: scrubd.metric("scrubd_fault", part="heartbeat") == 1, "the fault")
    status = scrubd.run("status")
    assert "heartbeat fails, and will be tried again: the connection was refused" in status.stderr
    assert status.stdout.splitlines()[-1].startswith("No receiver is set")
    shown = [status.stdout, status.stderr, scrubd.log(), scrubd.get("/"), scrubd.scrape()]
    assert "secret" not in "".join(shown)

    with Receiver(Pinged, tmp_path, port):
        scrubd.ask("pause")
        scrubd.wait_for(state="paused")
        assert_pinging()
        assert scrubd.ask("status")["warnings"] == []
        scrubd.process.send_signal(signal.SIGSTOP)
        assert_silent()
        scrubd.process.send_signal(signal.SIGCONT)
        assert_pinging()
        disk.fail()
        scrubd.reload(policy=FLAT_OUT)
        scrubd.ask("resume")
        scrubd.wait(lambda: scrubd.disk()["state"] in ("unusable", "failing"), "a dead disk")
        assert_silent()


def test_the_summary_goes_to_notify_alone_and_a_restart_does_not_repeat_it(rig, daemon, tmp_path):
    def stored_s():
        return Store(str(scrubd.state_dir)).load().meta["signs"]["summarised_s"]

    disk = rig(4 * MIB)
    with Receiver(Pinged, tmp_path) as server:
        scrubd = daemon(disk, policy=ONE_PASS, notify=f"json://127.0.0.1:{server.port}")
        scrubd.wait_for(passes=1)
        began_s = scrubd.wait(stored_s)
        assert server.posts() == [] and "No receiver" not in scrubd.run("status").stdout
        scrubd.kill()
        scrubd.start()
        assert stored_s() == began_s

        scrubd.reload(summary_every="1s")
        told = scrubd.wait(server.posts, "the summary", timeout_s=200)[0]["json"]
        scrubd.wait(lambda: stored_s() != began_s, "its date to be stored")
    assert told["title"].endswith(": no errors") and told["type"] == "success"
    assert f"{disk.path}: health ok, read in full " in told["message"]
    assert {event["event"] for event in scrubd.events()} <= {"pass"}
