"""A real gateway from the rendered manifests, and its OpenAPI document under schemathesis."""

import os
from contextlib import ExitStack
from pathlib import Path

from fleet import Fleet
from manifests import Manifests
from tools import (
    Process,
    get,
    passed,
    require,
    run,
)


class Gateway:
    def __init__(self, stack: ExitStack, scratch: Path, fleet: Fleet, manifests: Manifests) -> None:
        self.scratch, self.manifests, self.token = scratch, manifests, fleet.env["GATEWAY_TOKEN"]
        self.process = Process(stack, scratch / "gateway.log", [fleet.binary, *manifests.local_arguments()], fleet.env)
        self.url = self.process.logged(r"serving (http://[\d.:]+)/")
        self.metrics = self.process.logged(r"metrics at http://([\d.:]+)/")

    def check_work(self) -> None:
        self.manifests.check_probes(self.metrics)
        require(get(f"{self.url}/v1/profiles/9001")[0] == 401, "the gateway answers without a token")
        require(self.read_row() == 200, "the gateway does not give a row for its token")
        passed("the rendered gateway passes its probes, and asks for its token")

    def read_row(self) -> int:
        return get(f"{self.url}/v1/profiles/9001", {"Authorization": f"Bearer {self.token}"})[0]

    def check_document(self) -> None:
        settings, bearer = Path(__file__).with_name("schemathesis.toml"), f"Authorization: Bearer {self.token}"
        command = ["run", f"{self.url}/openapi.json", "--header", bearer]
        run("schemathesis", "--config-file", settings, *command, env=os.environ | {"no_proxy": "*"}, cwd=self.scratch)
        passed("schemathesis finds no fault against the gateway's OpenAPI document")

    def check_stop(self) -> None:
        pause = self.manifests.container["lifecycle"]["preStop"]["sleep"]["seconds"]
        status = self.process.stop(self.manifests.pod["terminationGracePeriodSeconds"] - pause)
        require(status == 0, f"SIGTERM ended the gateway with {status}\n{self.process.log.read_text()}")
        passed("SIGTERM stops the gateway within the grace period")
