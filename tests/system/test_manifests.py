"""Files for Docker and Kubernetes, checked without an engine."""

import re

import pytest
from support.programs import DEPLOY, read_yaml, run

from varflow._cli import main

pytestmark = pytest.mark.system


def test_the_dockerfile():
    assert run("hadolint", DEPLOY / "Dockerfile") == ""
    warmed = re.search(r"RUN varflow (\w+)", (DEPLOY / "Dockerfile").read_text())[1]
    assert warmed in main.commands


def test_compose():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    assert "ok" in run("check-jsonschema", *schema, DEPLOY / "compose.yaml")


def test_kubernetes():
    names = read_yaml("kubernetes/kustomization.yaml")[0]["resources"]
    report = run("kubernetes-validate", "--strict", *(DEPLOY / "kubernetes" / n for n in names))
    assert report.count("passed") == sum(len(read_yaml(f"kubernetes/{n}")) for n in names)


def test_kubernetes_with_postgres():
    names = "optimizer.yaml", "disruption.yaml"
    files = (DEPLOY / "kubernetes-postgres" / name for name in names)
    assert run("kubernetes-validate", "--strict", *files).count("passed") == 2
    optimizers = read_yaml("kubernetes-postgres/optimizer.yaml")[0]["spec"]
    ((rule,),) = optimizers["template"]["spec"]["affinity"]["podAntiAffinity"].values()
    assert rule["labelSelector"] == optimizers["selector"]


def test_every_variable_is_one_that_its_service_reads():
    compose = read_yaml("compose.yaml")[0]["services"]
    shared = read_yaml("kubernetes/settings.yaml")[0]["data"]
    for name in "evaluator", "optimizer":
        workload = read_yaml(f"kubernetes/{name}.yaml")[1]
        (container,) = workload["spec"]["template"]["spec"]["containers"]
        assert container["args"] == compose[name]["command"]
        command = main.commands["serve"].commands[container["args"][1]]
        read = {option.envvar for option in command.params}
        read |= {variable.removesuffix("_FILE") for variable in read if "TOKEN" in variable}
        given = {each["name"] for each in container["env"]}
        assert given | shared.keys() | compose[name]["environment"].keys() <= read | {"PGPASSWORD"}
