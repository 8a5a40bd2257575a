"""A program written against a release keeps working: names may be added, but none may go."""

from functools import cache

import pytest
from support import surface


@pytest.fixture(scope="module")
def objects(client, tmp_path_factory):
    return surface.object_surface(client, tmp_path_factory.mktemp("objects"))


@pytest.fixture(scope="module")
def output(evaluator, optimizer, tmp_path_factory):
    """Each command runs once, however many releases there are."""

    @cache
    def run(service, line):
        address = {"powerflow": evaluator, "optimizer": optimizer}[service].address
        return surface.output_surface(line, address, tmp_path_factory.mktemp("output"))

    return run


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


def test_attributes_and_columns_of_results(pinned, objects):
    assert set(pinned["objects"]) - set(objects) == set()


def test_commands_flags_and_environment_variables(pinned):
    now = surface.command_surface()
    for name, old in pinned["commands"].items():
        assert now[name][: len(old)] == old, name
        assert not any(required for required, _ in now[name][len(old) :]), name


@pytest.mark.parametrize(
    ("service", "line"),
    [pytest.param(*c, marks=[pytest.mark.slow] * ("reproduce" in c[1])) for c in surface.COMMANDS],
)
def test_json_keys_and_exit_statuses(pinned, output, service, line):
    if f"varflow {line.split()[0]}" not in pinned["commands"]:
        pytest.skip("the release had no such command")
    old, now = pinned["outputs"][line], output(service, line)
    assert now["status"] == old["status"]
    assert set(old["keys"]) - set(now["keys"]) == set()
