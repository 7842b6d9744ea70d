"""Every public signature, docstring and flag agrees with the one declaration of its option."""

import inspect
import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

import egr_fem
from egr_fem.api import write_mesh
from egr_fem.cli.arguments import parse
from egr_fem.model.settings import OPTIONS

CALLS = [
    ("solve", egr_fem.Solver),
    ("solve", egr_fem.solve),
    ("binding", egr_fem.binding),
    ("trajectory", egr_fem.trajectory),
    ("mmpbsa", egr_fem.mmpbsa),
    ("openmm_force", egr_fem.openmm_force),
    ("mesh", egr_fem.molecular_mesh),
    ("mesh", write_mesh),
]
COMMANDS = {"solve": ["a"], "binding": ["a", "b"], "trajectory": ["a"], "mmpbsa": ["a", "b"], "mesh": ["a"]}
MANUAL = (Path(__file__).parents[2] / "docs/reference/command.md").read_text()


def flag(name):
    return "--" + name.replace("_", "-")


def kinds(annotation):
    """Return the alternatives of an annotation, without None."""
    members = get_args(annotation) if get_origin(annotation) not in (None, Literal) else [annotation]
    return set(members) - {type(None)}


@pytest.mark.parametrize(("call", "function"), CALLS, ids=[function.__name__ for _, function in CALLS])
def test_a_signature_has_the_declared_options_with_their_types_and_defaults(call, function):
    parameters = inspect.signature(function).parameters
    names = vars(inspect.getmodule(function))
    assert parameters.keys() & OPTIONS == {name for name, option in OPTIONS.items() if call in option.calls}
    for name in parameters.keys() & OPTIONS:
        parameter = parameters[name]
        assert parameter.kind is parameter.KEYWORD_ONLY, name
        assert parameter.default in (None, OPTIONS[name].default), name
        assert kinds(eval(parameter.annotation, names)) == {OPTIONS[name].kind}, name


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("name", OPTIONS)
def test_a_command_has_the_flag_of_each_option_that_its_function_takes(command, name):
    option = OPTIONS[name]
    value = option.choices[0] if option.choices else {bool: True, int: 1, float: 0.5}[option.kind]
    words = [command, *COMMANDS[command], flag(name), *([] if value is True else [str(value)])]
    if command not in option.calls:
        with pytest.raises(egr_fem.InputError, match="unrecognized"):
            parse(words)
        return
    needed = ["--nonpolar"] if name in ("surface_tension", "nonpolar_offset") else []
    assert parse(words + needed).options[name] == value


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_is_described_with_any_default_that_the_signature_does_not_show(name):
    function = egr_fem.Solver if "solve" in OPTIONS[name].calls else egr_fem.binding
    (text,) = re.findall(rf"\n {{4}}{name}: (.*(?:\n {{8}}.*)*)", inspect.getdoc(function))
    if inspect.signature(function).parameters[name].default != OPTIONS[name].default:
        assert f"The default is {json.dumps(OPTIONS[name].default)}." in text
    assert f"`{flag(name)}" in MANUAL
