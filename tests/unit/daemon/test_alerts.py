"""The Prometheus and Grafana files, and the manual's pages on them, agree with the code."""

import json
import re
import subprocess

import pytest
import yaml

from scrubd.advice.conditions import CONDITIONS, ROWS
from scrubd.daemon.serve.metrics import Collector
from scrubd.disk.events import NEWS
from tests.rigs.needs import REPOSITORY, need_tools

PROMETHEUS = REPOSITORY / "packaging/prometheus"
DASHBOARD = json.loads((REPOSITORY / "packaging/grafana/scrubd.json").read_text())
GOLDEN = (REPOSITORY / "tests/fixtures/metrics.prom").read_text()
MANUAL = (REPOSITORY / "docs/reference/monitoring.md").read_text()


def rules(name):
    groups = yaml.safe_load((PROMETHEUS / name).read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def table(heading):
    """Return the rows of the first table under a heading, without their backticks."""
    section = MANUAL.partition(f"## {heading}\n")[2]
    lines = re.search(r"(?m)(^\|.*\n)+", section)[0].replace("`", "").splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


@pytest.mark.parametrize(
    "arguments", ["check config prometheus.yml", "test rules scrubd-tests.yml"]
)
def test_promtool_passes(arguments):
    need_tools("promtool")
    assert subprocess.run(["promtool", *arguments.split()], cwd=PROMETHEUS).returncode == 0


def test_every_alert_says_how_it_clears_and_every_rule_has_a_test():
    tests = (PROMETHEUS / "scrubd-tests.yml").read_text()
    for alert in rules("scrubd-alerts.yml"):
        assert "Clears " in alert["annotations"]["description"], alert["alert"]
        assert alert["alert"] in tests
    assert [rule for rule in rules("scrubd-rules.yml") if rule["record"] not in tests] == []


def test_rules_and_dashboard_ask_only_for_metrics_and_label_values_that_exist():
    targets = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
    for query in [*rules("scrubd-alerts.yml"), *rules("scrubd-rules.yml"), *targets]:
        for name in re.findall(r"scrubd_\w+", query["expr"]):
            assert re.search(f"(?m)^{name}[ {{]", GOLDEN), name
        for label, values in re.findall(r'(state|kind)=~?"(.*?)"', query["expr"]):
            if query["expr"].startswith("scrubd_disk_condition"):  # only those that hold exist
                assert values in ROWS
            else:
                assert all(f'{label}="{value}"' in GOLDEN for value in values.split("|")), values


def test_the_dashboards_panels_use_the_chosen_datasource_and_do_not_overlap():
    cells = []
    for panel in DASHBOARD["panels"]:
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells += [(x + i, y + j) for i in range(width) for j in range(height)]
        assert panel["type"] == "row" or panel["datasource"]["uid"] == "${datasource}"
    assert len(cells) == len(set(cells))


def test_the_manual_lists_every_metric_with_its_labels_and_help():
    helps = re.findall(r"# HELP (\S+) (.*)", Collector(list, dict).page().decode())
    rows = []
    for name, help_text in helps:
        series = re.search(rf"(?m)^{name}(_count)?(\{{.*\}})? ", GOLDEN)[0]
        labels = ",".join(label for label in re.findall(r'(\w+)="', series) if label != "disk")
        rows.append((f"{name}{{{labels}}}" if labels else name, help_text))
    assert re.findall(r"(?m)^- `(scrubd_.*?)`: (.*)", MANUAL) == rows


def test_the_manual_lists_every_alert_and_recording_rule():
    alerts = {(alert["alert"], alert.get("for", "")) for alert in rules("scrubd-alerts.yml")}
    assert set(re.findall(r"`(Scrubd\w+)`\s+\((\w+)\)", MANUAL)) == {a for a in alerts if a[1]}
    assert set(re.findall(r"`(Scrubd\w+)`", MANUAL)) == {name for name, _ in alerts}
    records = [rule["record"] for rule in rules("scrubd-rules.yml")]
    assert re.findall(r"`(\w+:scrubd_\w+:\w+)`", MANUAL) == records


def test_the_manual_lists_every_kind_of_event_with_its_log_line():
    phrases = {kind: phrase for kind, (_, phrase) in NEWS.items()}
    for row in filter(lambda row: row.log_phrase, CONDITIONS):
        kind = "health" if row.kind in ("urgent", "replace") else row.kind
        assert phrases.setdefault(kind, row.log_phrase) == row.log_phrase
    assert {row[0]: row[-1] for row in table("Events")} == phrases


def test_each_condition_has_its_alert_with_its_severity_and_no_alert_on_a_disk_lacks_a_row():
    alerts = {
        alert["alert"]: alert["labels"]["severity"]
        for alert in rules("scrubd-alerts.yml")
        if "scrubd_disk_" in alert["expr"] or alert["alert"] == ROWS["state"].alert
    }
    wanted = [(row.alert, row.severity) for row in CONDITIONS if row.severity != "info"]
    assert sorted(wanted) == sorted(alerts.items())


def test_the_manual_lists_every_condition_with_its_severity():
    listed = [(*row[:2], row[3].partition(" ")[0]) for row in table("Conditions")]
    assert listed == [(row.kind, row.severity, row.alert or "") for row in CONDITIONS]
