"""The image and the DaskJob. There is no Kubernetes here, so the pods' commands run as plain processes."""

import shlex
import subprocess
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from servers import wait_until

from lpclust_dask import malloc

CONFIGS = Path(__file__).parents[2] / "configs"
OBJECTS = {one["kind"]: one for one in yaml.safe_load_all((CONFIGS / "daskjob.yaml").read_text())}
JOB = OBJECTS["DaskJob"]
CLUSTER = JOB["spec"]["cluster"]["spec"]
PODS = {"client": JOB["spec"]["job"], "scheduler": CLUSTER["scheduler"], "worker": CLUSTER["worker"]}
CONTAINERS = {role: pod["spec"]["containers"][0] for role, pod in PODS.items()}


def operators_schema():
    (file,) = Path(sys.prefix, "operator").rglob("crds/daskjob.yaml")
    return closed(yaml.safe_load(file.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"])


def closed(schema):
    """Refuse the keys that Kubernetes would drop."""
    for inner in *schema.get("properties", {}).values(), *filter(None, [schema.get("items")]):
        closed(inner)
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    return schema


def instructions(name):
    lines = (CONFIGS / "Dockerfile").read_text().splitlines()
    return [shlex.split(line)[1] for line in lines if line.startswith(f"{name} ")]


def test_the_dockerfile_passes_hadolint():
    subprocess.run([Path(sys.executable).with_name("hadolint"), CONFIGS / "Dockerfile"], check=True)


def test_the_image_has_a_plain_user_and_the_packages_malloc_settings():
    assert int(instructions("USER")[-1]) > 0
    assert {f"{name}={value}" for name, value in malloc.VARIABLES.items()} <= set(instructions("ENV"))


def test_the_job_fits_the_operators_schema():
    schema = operators_schema()
    jsonschema.validate({"spec": JOB["spec"]}, schema)
    with pytest.raises(jsonschema.ValidationError, match="restartPolicie"):
        jsonschema.validate(
            {"spec": JOB["spec"] | {"job": {"spec": {"containers": [], "restartPolicie": ""}}}}, schema
        )


@pytest.mark.parametrize("kind", OBJECTS.keys() - {"DaskJob"})
def test_the_other_objects_fit_kubernetes_own(kind):
    assert kubernetes_validate.validate(OBJECTS[kind], kubernetes_validate.latest_version(), strict=True)


def test_only_the_jobs_own_pods_reach_each_other_and_none_is_root():
    own = {"matchLabels": {"dask.org/cluster-name": JOB["metadata"]["name"]}}
    policy, service = OBJECTS["NetworkPolicy"]["spec"], CLUSTER["scheduler"]["service"]
    assert (policy["podSelector"], policy["ingress"]) == (own, [{"from": [{"podSelector": own}]}])
    assert service["type"] == "ClusterIP" and own["matchLabels"].items() < service["selector"].items()
    assert all(container["securityContext"]["runAsNonRoot"] for container in CONTAINERS.values())


def test_the_pods_commands_save_the_curve_though_the_client_starts_first(machine):
    def start(role):
        words = [word.replace("$(DASK_WORKER_NAME)", "first") for word in CONTAINERS[role]["args"]]
        address = {} if role == "scheduler" else {"DASK_SCHEDULER_ADDRESS": "tcp://127.0.0.1:8786"}
        return machine.start(*words, environment=address)

    client = start("client")
    start("scheduler")
    wait_until(lambda: "the cluster has no workers yet" in machine.log.read_text(), "the client to wait")
    ports = {port["name"]: str(port["port"]) for port in CLUSTER["scheduler"]["service"]["ports"]}
    outward = {address.rpartition(":")[2] for address in machine.listening() if "127.0.0.1" not in address}
    assert outward == {ports["tcp-comm"], ports["http-dashboard"]}  # the operator calls both by name
    start("worker")
    assert client.wait(300) == 0
    assert machine.saved_curve()["suggested_k"] == machine.clusters
