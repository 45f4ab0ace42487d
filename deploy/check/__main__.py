"""Checks deploy/ as far as one can with no cluster and no container engine. Run it through scripts/check-deploy."""

import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from fleet import Fleet
from gateway import Gateway
from manifests import Manifests, check_containers, check_manifests, check_selectors, check_wiring
from monitoring import Prometheus, check_alerts, check_incidents, check_queries
from tools import KUBERNETES, Failure, passed, require


def main(binary: str) -> None:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pgflush-deploy-")))
        check_alerts()
        base, example = Manifests(KUBERNETES / "base"), Manifests(KUBERNETES / "example")
        served = Manifests(KUBERNETES / "example", "pgflush-gateway")
        check_containers(base, served)
        for manifests in [base, example]:
            check_manifests(manifests, scratch)
        for manifests in [example, served]:
            check_selectors(manifests)
        check_wiring(example)
        require(example.config_text.startswith(base.config_text), "the example, which is run, lacks the base's file")
        passed("the manifests render, fit the Kubernetes schemas, and agree with each other and the configuration")

        fleet = Fleet(stack, scratch, binary, example)
        gateway = Gateway(stack, scratch, fleet, served)
        fleet.check_work()
        gateway.check_work()
        prometheus = Prometheus(stack, scratch, fleet.addresses, gateway.metrics)
        fleet.check_metrics(gateway.metrics)
        check_queries(prometheus, fleet, gateway)
        check_incidents(prometheus, fleet)
        gateway.check_document()
        fleet.check_stop()
        prometheus.wait_for('ALERTS{alertname="PgflushNoWorkers"}')
        passed("stopped workers raise their alert, though a gateway runs")
        gateway.check_stop()


if __name__ == "__main__":
    # As an exception, so that the servers are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("error: interrupted"))
    try:
        main(sys.argv[1])
    except Failure as failure:
        sys.exit(f"error: {failure}")
