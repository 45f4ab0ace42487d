"""Real workers, from the rendered manifests."""

import json
import os
import re
import secrets
import tomllib
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from manifests import Manifests
from tools import (
    DEPLOY,
    ROOT,
    Process,
    get,
    passed,
    require,
    run,
    until,
)

PSQL = ["psql", "--no-psqlrc", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1"]


class Fleet:
    """The rendered Job and two rendered workers, on the demo's broker and a new database in its Postgres."""

    def __init__(self, stack: ExitStack, scratch: Path, binary: str, manifests: Manifests) -> None:
        self.binary, self.manifests = binary, manifests
        env = {name: value for name, value in os.environ.items() if name != "PGFLUSH_CONFIG"}
        demo = Process(stack, scratch / "demo.log", [binary, "demo", "--keep-running"], env)
        servers = tomllib.loads(Path(demo.logged(r"export PGFLUSH_CONFIG=(.+)\n")).read_text())
        script = "CREATE DATABASE app; CREATE ROLE flusher LOGIN PASSWORD 'flusher';"
        run(*PSQL, servers["postgres"]["url"], stdin=script)
        url = urllib.parse.urlsplit(servers["postgres"]["url"])._replace(path="/app")
        self.owner_url = url.geturl()
        self.sql((DEPLOY / "compose/tables.sql").read_text())
        self.sql("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO flusher")

        job = manifests.one("Job", "pgflush-migration")["spec"]["template"]["spec"]["containers"][0]
        secret = {"DATABASE_URL": self.owner_url, "WORKER_ROLE": "flusher"}
        arguments = [re.sub(r"\$\((\w+)\)", lambda name: secret[name[1]], argument) for argument in job["args"]]
        run(binary, *arguments, env=secret, cwd=scratch)

        config = scratch / "pgflush.toml"
        config.write_text(manifests.config_text)
        socket = scratch / "redis.sock"
        redis = ["redis-server", "--port", "0", "--unixsocket", str(socket), "--save", ""]
        Process(stack, scratch / "redis.log", redis).logged("(?i)(ready to accept)")
        self.env = manifests.env | {
            "REDIS_URL": f"redis+unix://{socket}",
            "GATEWAY_TOKEN": secrets.token_hex(24),
            "PGFLUSH_CONFIG": str(config),
            "KAFKA_BROKERS": servers["kafka"]["brokers"],
            "DATABASE_URL": url._replace(netloc=f"flusher:flusher@{url.hostname}:{url.port}").geturl(),
        }
        command = [binary, *manifests.local_arguments()]
        self.workers = [Process(stack, scratch / f"worker-{n}.log", command, self.env) for n in range(2)]
        self.addresses = [worker.logged(r"metrics at http://([\d.:]+)/") for worker in self.workers]
        for worker in self.workers:
            worker.logged("(partitions changed)")

    def sql(self, script: str) -> str:
        return run(*PSQL, self.owner_url, stdin=script).strip()

    def pgflush(self, *arguments: str, stdin: str = "") -> str:
        return run(self.binary, *arguments, stdin=stdin, env=self.env)

    def send(self, **fields: object) -> None:
        self.pgflush("send", "--topic=profiles", f"--database-url={self.owner_url}", stdin=json.dumps(fields))

    def check_work(self) -> None:
        self.pgflush("check")
        self.send(id=9001, city="Accra")
        until("a row", lambda: self.sql("SELECT city FROM profiles WHERE id = 9001") == "Accra")
        until("a lag of 0", lambda: json.loads(self.pgflush("status", "--json"))["lag"] == 0)
        for address in self.addresses:
            self.manifests.check_probes(address)
        passed("the rendered Job, configuration and arguments give workers that write rows and pass their probes")

    def check_metrics(self, gateway: str) -> None:
        path = self.manifests.one("ServiceMonitor")["spec"]["endpoints"][0]["path"]
        documented = set(re.findall(r"^\| `((?:pgflush|process)_\w+)`", (ROOT / "docs/metrics.md").read_text(), re.M))
        served: set[str] = set()
        for address in [*self.addresses, gateway]:
            status, text = get(f"http://{address}{path}")
            require(status == 200, f"{path} answers {status}")
            run("promtool", "check", "metrics", stdin=text)
            served.update(re.findall(r"^# TYPE (\w+)", text, re.M))
        require(served == documented, f"the processes and docs/metrics.md differ in {sorted(served ^ documented)}")
        passed(f"{len(served)} metrics pass promtool, and are those that docs/metrics.md lists")

    def check_stop(self) -> None:
        for worker in self.workers:
            status = worker.stop(self.manifests.pod["terminationGracePeriodSeconds"])
            require(status == 0, f"SIGTERM ended a worker with {status}\n{worker.log.read_text()}")
        passed("SIGTERM stops the workers within the grace period")
