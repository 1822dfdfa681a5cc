"""Every public name and flag of a release still exists, and takes the arguments that it took.

Each JSON file here describes one release, and is never rewritten. It maps a name to its
parameters, each as [name, kind] or [name, kind, default], or to null if it is not called. Its flags
are a list, or a mapping to their defaults. A default of "..." may have any value.
"""

import argparse
import inspect
import json
import pkgutil
import re
from functools import reduce
from pathlib import Path

import pytest

from metagen.cli.arguments import build_parser

RELEASES = {p.stem: json.loads(p.read_text()) for p in Path(__file__).parent.glob("*.json")}


def find(name):
    module, _, path = name.partition(":")
    *owners, last = path.split(".")
    owner = reduce(getattr, owners, pkgutil.resolve_name(module))
    declared = any(last in inspect.get_annotations(c) for c in getattr(owner, "__mro__", ()))
    return getattr(owner, last, None) if declared else getattr(owner, last)


def check_call(name, function, released):
    now = inspect.signature(function).parameters
    for position, (argument, kind, *default) in enumerate(released):
        if kind.startswith("VAR"):
            assert kind in [p.kind.name for p in now.values()], f"{name} lost *{argument}"
            continue
        assert argument in now, f"{name} lost {argument}"
        if kind != "KEYWORD_ONLY":
            assert list(now).index(argument) == position, f"{name} moved {argument}"
            assert now[argument].kind.name == kind, f"{name} no longer takes {argument} in place"
        if default:
            found = re.sub(r" at 0x\w+", "", repr(now[argument].default))
            assert now[argument].default is not inspect.Parameter.empty, f"{name} needs {argument}"
            assert default[0] in (found, "..."), f"{name} changed the default of {argument}"
    known = [argument for argument, *_ in released]
    for p in now.values():
        optional = p.default is not p.empty or p.kind.name.startswith("VAR")
        assert p.name in known or optional, f"{name} now needs {p.name}"


def flags(parser, words=()):
    for action in parser._actions:
        for flag in action.option_strings:
            yield " ".join([*words, flag]), repr(action.default)
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                yield from flags(command, (*words, word))


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_imports_and_takes_its_arguments(release):
    for name, parameters in RELEASES[release]["names"].items():
        found = find(name)
        if parameters is not None:
            check_call(name, found, parameters)


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_keeps_its_flags(release):
    released = RELEASES[release]["flags"]
    now = dict(flags(build_parser()))
    assert set(released) <= set(now)
    if isinstance(released, dict):
        assert {flag: now[flag] for flag in released} == released
