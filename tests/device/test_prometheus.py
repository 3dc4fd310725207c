"""A real Prometheus, with the files that we ship, watches a real daemon by both routes."""

import contextlib
import json
import math
import re
import shutil
import subprocess
import urllib.parse
import urllib.request

import pytest
import yaml

from tests.rigs.certificates import make_certificate
from tests.rigs.daemon import FLAT_OUT, ONE_PASS, free_port
from tests.rigs.needs import REPOSITORY, need_tools
from tests.rigs.wait import wait_until

MIB = 1 << 20
SHIPPED = REPOSITORY / "packaging"
NODE_EXPORTER = "prometheus-node-exporter"


class Prometheus:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self._address = f"127.0.0.1:{free_port()}"

    def start(self, job, target, **job_settings):
        """Only the target and the intervals differ from the shipped example."""
        shutil.copytree(SHIPPED / "prometheus", self._folder / "etc")
        path = self._folder / "etc/prometheus.yml"
        config = yaml.safe_load(path.read_text())
        config["global"] = {"evaluation_interval": "250ms"}
        config["scrape_configs"][0] |= {
            "job_name": job,
            "scrape_interval": "1s",
            "static_configs": [{"targets": [target]}],
            **job_settings,
        }
        path.write_text(yaml.safe_dump(config))
        storage = f"--storage.tsdb.path={self._folder}/data"
        self._run("prometheus", self._address, f"--config.file={path}", storage)

    def start_node_exporter(self, folder):
        """Return its address. It has the textfile collector alone, and never sees a disk."""
        address = f"127.0.0.1:{free_port()}"
        collectors = ["--collector.disable-defaults", "--collector.textfile"]
        self._run(NODE_EXPORTER, address, *collectors, f"--collector.textfile.directory={folder}")
        return address

    def _run(self, program, address, *arguments):
        need_tools(program)
        process = subprocess.Popen([program, f"--web.listen-address={address}", *arguments])
        self._stack.enter_context(process)
        self._stack.callback(process.kill)

    def get(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url, timeout=60) as response:
            return json.load(response)["data"]

    def query(self, expression):
        """Return the labels of each series that has a number."""
        result = self.get("query", query=expression)["result"]
        return [each["metric"] for each in result if math.isfinite(float(each["value"][1]))]

    def alerts(self):
        """Return the firing and the pending ones by name, or None while it starts."""
        with contextlib.suppress(OSError):
            return {alert["labels"]["alertname"]: alert for alert in self.get("alerts")["alerts"]}

    def rules(self):
        return [rule for group in self.get("rules")["groups"] for rule in group["rules"]]


@pytest.fixture
def prometheus(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Prometheus(tmp_path, stack)


@pytest.mark.parametrize("route", ["http", "textfile"])
def test_a_sector_found_before_the_first_scrape_fires_the_alert_and_ack_clears_it(
    route, rig, daemon, prometheus, tmp_path
):
    disk = rig(16 * MIB)
    disk.fail(5 * MIB, 512)
    metrics = {"metrics": {"listen": "off", "textfile": str(tmp_path / "scrubd.prom")}}
    scrubd = daemon(disk, policy=ONE_PASS, **metrics if route == "textfile" else {})
    disk_id = scrubd.wait_for(passes=1, unreadable_bytes=512)["id"]
    if route == "http":
        prometheus.start("scrubd", f"127.0.0.1:{scrubd.port}")
    else:
        prometheus.start("node", prometheus.start_node_exporter(tmp_path))

    def alert_with_device():
        alert = (prometheus.alerts() or {}).get("ScrubdUnreadableSectors")
        return alert if alert and alert["annotations"]["device"] else None

    alert = scrubd.wait(alert_with_device, "the alert")
    assert (alert["state"], alert["labels"]["disk"]) == ("firing", disk_id)
    assert alert["annotations"]["device"] == disk.path

    advice = re.search("Clears with `scrubd (.*)`", alert["annotations"]["description"])[1]
    assert scrubd.run(advice).returncode == 0
    scrubd.wait(lambda: prometheus.alerts() == {}, "the alert to clear")
    assert prometheus.query("scrubd_disk_unreadable_bytes == 512")

    if route == "http":  # a stale textfile takes ten minutes, so the rules' own tests cover it
        scrubd.kill()
        wait_until(lambda: "ScrubdDown" in prometheus.alerts(), what="the dead daemon's alert")


def test_every_dashboard_query_and_recording_rule_returns_data_over_tls(
    rig, daemon, fake_smartctl, prometheus, tmp_path
):
    disk = rig(16 * MIB)
    disk.fail(5 * MIB, 512)
    fake_smartctl.add(disk.path)
    steady = FLAT_OUT | {"rate": dict.fromkeys(FLAT_OUT["rate"], "8MB/s")}
    scrubd, tls = daemon(disk, policy=steady | {"smart_type": "sat"}), make_certificate(tmp_path)
    scrubd.reload(metrics=scrubd.settings["metrics"] | {"tls": tls})
    trust = {"ca_file": tls["cert"]}
    prometheus.start("scrubd", f"127.0.0.1:{scrubd.port}", scheme="https", tls_config=trust)
    scrubd.wait(prometheus.alerts, "Prometheus to see the bad sector")

    dashboard = json.loads((SHIPPED / "grafana/scrubd.json").read_text())
    values = {}

    def filled_in(expression):
        return re.sub(r"\$(\w+)", lambda variable: values[variable[1]], expression)

    for variable in dashboard["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        values[variable["name"]] = prometheus.query(filled_in(series))[0][label]
    assert values["disk"] == scrubd.disk()["id"]

    targets = [target for panel in dashboard["panels"] for target in panel.get("targets", ())]
    records = [rule["name"] for rule in prometheus.rules() if rule["type"] == "recording"]
    assert targets and records
    for expression in [*(filled_in(target["expr"]) for target in targets), *records]:
        scrubd.wait(lambda expression=expression: prometheus.query(expression), expression)
    for target in targets:
        labels = prometheus.query(filled_in(target["expr"]))[0]
        shown = set(re.findall("{{(.*?)}}", target.get("legendFormat", "")))
        assert shown - {"model", "serial"} <= labels.keys()  # a loop device has neither
    assert [rule for rule in prometheus.rules() if rule["health"] == "err"] == []
