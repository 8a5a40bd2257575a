"""A program written against a release keeps working: names may be added, but none may go."""

import pytest
from support import surface


def still_accepts(old, new):
    """Whether every call that fitted the `old` parameters means the same to the `new` ones."""
    required = [[name, kind] for name, kind, default in old if default == "required"]
    new = [[*p[:2], "required"] if p[:2] in required else p for p in new]  # It may gain a default.
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


def test_the_check_on_parameters_notices_breaks():
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert still_accepts(old, surface.parameters(lambda a, b=1, d=0, *, e=0, c=2: 0))
    assert still_accepts(old, surface.parameters(lambda a=0, b=1, *, c=2: 0))
    for broken in (
        lambda a, d=0, b=1, *, c=2: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert not still_accepts(old, surface.parameters(broken))


def test_python_names_and_arguments(pinned):
    now = surface.python_surface()
    assert pinned["python"].keys() - now.keys() == set()
    broken = [n for n, old in pinned["python"].items() if old and not still_accepts(old, now[n])]
    assert broken == []


def test_attributes_and_columns_of_results(pinned, client, tmp_path):
    assert set(pinned["objects"]) - set(surface.object_surface(client, tmp_path)) == set()


def test_commands_flags_and_environment_variables(pinned):
    now = surface.command_surface()
    for name, old in pinned["commands"].items():
        assert now[name][: len(old)] == old, name
        assert not any(required for required, _ in now[name][len(old) :]), name


@pytest.mark.parametrize(("service", "line"), surface.COMMANDS)
def test_json_keys_and_exit_statuses(pinned, client, evaluator, optimizer, tmp_path, service, line):
    if line.startswith("jobs list"):  # Its keys include the parameters of the latest job's method.
        client.optimize("ieee14", method="pso", iterations=1)
    address = {"powerflow": evaluator, "optimizer": optimizer}[service].address
    old, now = pinned["outputs"][line], surface.output_surface(line, address, tmp_path)
    assert now["status"] == old["status"]
    assert set(old["keys"]) - set(now["keys"]) == set()
