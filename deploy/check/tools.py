"""Paths, processes and waiting."""

import re
import shlex
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import yaml

T = TypeVar("T")
Document = dict[str, Any]

DEPLOY = Path(__file__).resolve().parent.parent
ROOT = DEPLOY.parent
KUBERNETES = DEPLOY / "kubernetes"
ALERTS = DEPLOY / "prometheus/alerts.yml"
PATIENCE = 180
# Every request is for this machine, whatever proxy the environment names.
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Failure(Exception):
    pass


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failure(otherwise)


def passed(what: str) -> None:
    print(f"ok  {what}", flush=True)


def run(*command: str | Path, stdin: str = "", env: dict[str, str] | None = None, cwd: Path = ROOT) -> str:
    done = subprocess.run(command, input=stdin, env=env, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    require(done.returncode == 0, f"`{shlex.join(map(str, command))}` failed\n{done.stdout}{done.stderr}")
    return done.stdout


def until(what: str, look: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        require(time.monotonic() < deadline, f"waited {PATIENCE}s for {what}")
        time.sleep(0.1)
    return found


def get(url: str, headers: dict[str, str] | None = None) -> tuple[int, str]:
    try:
        with HTTP.open(urllib.request.Request(url, headers=headers or {}), timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def load(path: Path) -> Any:
    return yaml.safe_load(path.read_text())


class Process:
    """A child that is stopped when `stack` closes."""

    def __init__(self, stack: ExitStack, log: Path, command: list[str], env: dict[str, str] | None = None) -> None:
        self.log = log
        with log.open("w") as output:
            self.child = subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        stack.callback(self.stop)

    def logged(self, pattern: str) -> str:
        """Waits for the pattern, and gives its first group."""

        def look() -> re.Match[str] | None:
            require(self.child.poll() is None, f"{self.log.stem} has ended\n{self.log.read_text()}")
            return re.search(pattern, self.log.read_text())

        return until(f"{self.log.stem} to log {pattern}", look)[1]

    def stop(self, grace: int = 30) -> int:
        self.child.terminate()
        try:
            return self.child.wait(grace)
        except subprocess.TimeoutExpired:
            self.child.kill()
            return self.child.wait()
