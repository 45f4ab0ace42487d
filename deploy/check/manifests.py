"""The files that describe a deployment, as far as they can be checked without running them."""

import re
import tomllib
from pathlib import Path

import yaml

from tools import ALERTS, DEPLOY, ROOT, Document, get, load, passed, require, run

# Their schemas come with their operators, so they are only compared with the rest.
CUSTOM_KINDS = {"ScaledObject", "ServiceMonitor", "PrometheusRule"}


def amount(text: str, unit: str) -> int:
    require(re.fullmatch(rf"\d+{unit}", text), f"write {text} in {unit}, so that it can be compared")
    return int(text.removesuffix(unit))


class Manifests:
    """What Kustomize renders from a directory, seen from one of its Deployments."""

    def __init__(self, directory: Path, name: str = "pgflush") -> None:
        self.all: list[Document] = list(yaml.safe_load_all(run("kubectl", "kustomize", directory)))
        self.name = name
        self.pod = self.one("Deployment", name)["spec"]["template"]["spec"]
        self.container = self.pod["containers"][0]
        (mount,) = self.container["volumeMounts"]
        (volume,) = (volume for volume in self.pod["volumes"] if volume["name"] == mount["name"])
        self.config_map = volume["configMap"]["name"]
        files = self.one("ConfigMap", self.config_map)["data"]
        self.files = {f"{mount['mountPath']}/{name}": text for name, text in files.items()}
        self.env = {variable["name"]: variable["value"] for variable in self.container["env"]}
        require(self.env["PGFLUSH_CONFIG"] in self.files, "PGFLUSH_CONFIG names no mounted file")
        self.config_text = self.files[self.env["PGFLUSH_CONFIG"]]
        self.config = tomllib.loads(self.config_text)

    def local_arguments(self) -> list[str]:
        """Processes here share one network, so their addresses are the one thing that changes."""
        arguments = " ".join(self.container["args"])
        for port in (port["containerPort"] for port in self.container["ports"]):
            require(f"listen=0.0.0.0:{port}" in arguments, f"{self.name} does not listen on its port {port}")
        return re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", arguments).split()

    def check_probes(self, address: str) -> None:
        for name in ["startupProbe", "livenessProbe", "readinessProbe"]:
            probe = self.container[name]["httpGet"]
            require(probe["port"] == self.container["ports"][0]["name"], f"{probe} is not on the metrics port")
            require(get(f"http://{address}{probe['path']}")[0] == 200, f"a working {self.name} fails {probe}")

    def one(self, kind: str, name: str = "pgflush") -> Document:
        found = [item for item in self.all if (item["kind"], item["metadata"]["name"]) == (kind, name)]
        require(found, f"no {kind} is named {name}")
        return found[0]


def check_containers(*deployments: Manifests) -> None:
    run("hadolint", DEPLOY / "Dockerfile")
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    run("check-jsonschema", "--builtin-schema", "vendor.github-workflows", ROOT / ".github/workflows/release.yml")
    services = load(DEPLOY / "compose.yaml")["services"]
    for source in (volume.split(":")[0] for service in services.values() for volume in service.get("volumes", [])):
        require((DEPLOY / source).exists(), f"compose.yaml mounts {source}, which does not exist")
    for container in (manifests.container for manifests in deployments):
        command = services[container["name"]]["command"]
        require(set(command) <= set(container["args"]), "Compose has arguments that are never run")
    passed("the Dockerfile passes hadolint; the Compose file and the release workflow fit their schemas")


def check_manifests(manifests: Manifests, scratch: Path) -> None:
    built_in = scratch / "manifests.yaml"
    built_in.write_text(yaml.safe_dump_all(item for item in manifests.all if item["kind"] not in CUSTOM_KINDS))
    for version in ["1.30", "1.37"]:
        report = run("kubernetes-validate", "--strict", "--kubernetes-version", version, built_in)
        require("WARN" not in report, f"a resource has no schema\n{report}")
    for item in (item for item in manifests.all if item["kind"] in {"Deployment", "Job"}):
        pod = item["spec"]["template"]["spec"]
        for container in pod["containers"]:
            context = pod["securityContext"] | container["securityContext"]
            restricted = {
                "runAsNonRoot": True,
                "seccompProfile": {"type": "RuntimeDefault"},
                "allowPrivilegeEscalation": False,
                "capabilities": {"drop": ["ALL"]},
                "readOnlyRootFilesystem": True,
            }
            require(context == restricted, f"{container['name']} is not restricted: {context}")
    flush, limit = manifests.config["flush"], manifests.container["resources"]["limits"]["memory"]
    require(amount(limit, "Mi") > amount(flush["memory"], "MiB") + 64, "the memory limit leaves no headroom")
    require(manifests.pod["terminationGracePeriodSeconds"] > amount(flush["grace"], "s"), "the grace is too short")
    require(manifests.config_map != "pgflush", "the ConfigMap's name has no hash, so a change causes no rollout")


def check_selectors(manifests: Manifests) -> None:
    deployment, service, budget = (
        manifests.one(kind, manifests.name) for kind in ["Deployment", "Service", "PodDisruptionBudget"]
    )
    pod_labels, monitor = deployment["spec"]["template"]["metadata"]["labels"], manifests.one("ServiceMonitor")["spec"]
    require(service["spec"]["selector"] == pod_labels, f"the Service {manifests.name} selects other pods")
    require(budget["spec"]["selector"]["matchLabels"] == pod_labels, f"the budget {manifests.name} selects other pods")
    require(
        monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items(),
        f"{manifests.name} is not monitored",
    )
    ports, exposed = manifests.container["ports"], service["spec"]["ports"]
    require(
        [port["targetPort"] for port in exposed] == [port["name"] for port in ports],
        f"the ports of {manifests.name} differ",
    )
    require(monitor["endpoints"][0]["port"] == exposed[0]["name"], "the ServiceMonitor names a port the Service lacks")


def check_wiring(manifests: Manifests) -> None:
    """Names that no schema compares."""
    deployment, scaler = manifests.one("Deployment"), manifests.one("ScaledObject")["spec"]
    require(manifests.one("PrometheusRule")["spec"] == load(ALERTS), "the PrometheusRule differs from alerts.yml")
    trigger, kafka = scaler["triggers"][0]["metadata"], manifests.config["kafka"]
    require(scaler["scaleTargetRef"]["name"] == deployment["metadata"]["name"], "KEDA scales another Deployment")
    require(trigger["consumerGroup"] == kafka["group"], "KEDA watches another group")
    require(f"${{{trigger['bootstrapServersFromEnv']}}}" == kafka["brokers"], "KEDA asks other brokers")
    require("replicas" not in deployment["spec"], "the Deployment's replicas would undo KEDA's")
