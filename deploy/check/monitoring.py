"""The alerts and the dashboard, against a real Prometheus."""

import json
import re
import textwrap
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import yaml

from fleet import Fleet
from gateway import Gateway
from tools import (
    ALERTS,
    DEPLOY,
    KUBERNETES,
    ROOT,
    Document,
    Failure,
    Process,
    get,
    load,
    passed,
    require,
    run,
    until,
)

RULE_HEAD = """\
# Generated from deploy/prometheus/alerts.yml by `make check-deploy`.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: pgflush
  labels:
    app.kubernetes.io/name: pgflush
spec:
"""


def alerts() -> list[Document]:
    return [rule for group in load(ALERTS)["groups"] for rule in group["rules"]]


def check_alerts() -> None:
    rule = KUBERNETES / "components/monitoring/prometheus-rule.yaml"
    wanted = RULE_HEAD + textwrap.indent(ALERTS.read_text(), "  ")
    if not rule.exists() or rule.read_text() != wanted:
        rule.write_text(wanted)
        raise Failure(f"{rule.relative_to(ROOT)} was behind alerts.yml, and has been written again; commit it")
    tests = ALERTS.with_suffix(".test.yml")
    run("promtool", "check", "config", ALERTS.with_name("prometheus.yml"))
    run("promtool", "test", "rules", tests)
    cases = [case for test in load(tests)["tests"] for case in test["alert_rule_test"]]
    for alert in alerts():
        name = alert["alert"]
        outcomes = {"exp_alerts" in case for case in cases if case["alertname"] == name}
        require(outcomes == {True, False}, f"{name} needs a test where it fires, and one where it does not")
        require(alert["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}", f"{name} links elsewhere")
        require(f"# {name}\n" in (ROOT / "docs/runbook.md").read_text(), f"the runbook has no section for {name}")
    passed("each alert passes its unit tests and has a section in the runbook")


class Prometheus:
    """Compose's configuration, with the fleet's addresses and a quicker pace."""

    def __init__(self, stack: ExitStack, scratch: Path, workers: list[str], gateway: str) -> None:
        config = load(ALERTS.with_name("prometheus.yml"))
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ALERTS.with_name(name)) for name in config["rule_files"]]
        # On Kubernetes the operator adds the namespace.
        config["scrape_configs"] = [
            {"job_name": job["job_name"], "static_configs": [{"targets": targets, "labels": {"namespace": "pgflush"}}]}
            for job, targets in zip(config["scrape_configs"], [workers, [gateway]], strict=True)
        ]
        (scratch / "prometheus.yml").write_text(yaml.safe_dump(config))
        flags = [f"--config.file={scratch}/prometheus.yml", f"--storage.tsdb.path={scratch}/data"]
        server = Process(stack, scratch / "prometheus.log", ["prometheus", *flags, "--web.listen-address=127.0.0.1:0"])
        self.address = server.logged(r'"Listening on".* address=([\d.:]+)\s')
        server.logged("(Server is ready)")

    def query(self, expression: str) -> list[Document]:
        status, body = get(f"http://{self.address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        require(status == 200, f"Prometheus refuses {expression}\n{body}")
        return list(json.loads(body)["data"]["result"])

    def wait_for(self, expression: str) -> list[Document]:
        return until(f"a result from {expression}", lambda: self.query(expression))

    def check_names(self, expression: str) -> None:
        """An alert that names no series is as quiet as a healthy one, so each selector is tried alone."""
        self.query(expression)
        grouping = r"\b(?:by|without|on|ignoring)\s*\(([^)]*)\)"
        bare = re.sub(rf"{grouping}|\[[^]]*\]|\b(?:and|or|unless|bool|offset)\b", " ", expression)
        selectors = re.findall(r"\b[a-z_]\w*\b(?!\s*\()(?:\{[^}]*\})?", bare)
        require(selectors, f"{expression} names no series")
        labels: set[str] = set()
        for selector in selectors:
            series = self.query(selector)
            require(series, f"no series matches {selector}, in {expression}")
            labels.update(label for one in series for label in one["metric"])
        grouped = set(re.findall(r"\w+", " ".join(re.findall(grouping, expression))))
        require(grouped <= labels, f"no series has the labels {sorted(grouped - labels)}, in {expression}")


def check_queries(prometheus: Prometheus, fleet: Fleet, gateway: Gateway) -> None:
    prometheus.wait_for(f"count(count_over_time(pgflush_build_info[5m]) > 1) == {len(fleet.workers) + 1}")
    # Rates need something to happen between two scrapes.
    fleet.send(id=9002, city="Lima")
    gateway.read_row()
    prometheus.wait_for("rate(pgflush_rows_written_total[5m]) > 0")
    prometheus.wait_for("rate(pgflush_gateway_requests_total[5m]) > 0")

    def filled(text: str) -> str:
        return (
            text.replace("${job}", "$job")
            .replace("$job", "pgflush")
            .replace("$topic", ".+")
            .replace("$__rate_interval", "5m")
        )

    dashboard = json.loads((DEPLOY / "grafana/pgflush.json").read_text())
    for variable in (variable for variable in dashboard["templating"]["list"] if variable["type"] == "query"):
        selector, label = filled(variable["query"]).removeprefix("label_values(").removesuffix(")").rsplit(",", 1)
        prometheus.check_names(f"count by ({label}) ({selector})")
    panels = [panel for top in dashboard["panels"] for panel in [top, *top.get("panels", [])]]
    targets = [target for panel in panels if panel["type"] != "row" for target in panel["targets"]]
    for target in targets:
        expression, legend = filled(target["expr"]), set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        prometheus.check_names(expression)
        series = prometheus.query(expression)
        require(series, f"the dashboard would show nothing for {expression}")
        require(legend <= series[0]["metric"].keys(), f"the legend names a label that {expression} lacks")
    for alert in alerts():
        prometheus.check_names(alert["expr"])
    passed(f"Prometheus answers the dashboard's {len(targets)} queries and {len(alerts())} alerts from real series")


def check_incidents(prometheus: Prometheus, fleet: Fleet) -> None:
    """Pending is enough: how long an alert waits is for its unit test."""
    raised = prometheus.query('ALERTS{alertname=~"PgflushDeadLetters|PgflushStalled"}')
    require(not raised, f"a healthy fleet raises {raised}")
    fleet.send(id=9003, score="many")
    prometheus.wait_for('ALERTS{alertname="PgflushDeadLetters", topic="profiles"}')
    fleet.sql("REVOKE UPDATE ON profiles FROM flusher")
    fleet.send(id=9001, city="Oslo")
    prometheus.wait_for('ALERTS{alertname="PgflushStalled", cause="setup"}')
    fleet.sql("GRANT UPDATE ON profiles TO flusher")
    prometheus.wait_for('absent(ALERTS{alertname=~"PgflushStalled|PgflushNoWorkers"})')
    passed("a bad record and a lost privilege each raise their alert")
