"""`help()` on anything public describes every argument."""

import inspect
import re
from importlib import import_module

import pytest

PACKAGES = ["", ".datasets", ".evaluation", ".generative", ".pde", ".pde.problems", ".sklearn"]


def public():
    for module in (import_module(f"metagen{name}") for name in PACKAGES):
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(item) or inspect.isclass(item):
                yield item.__qualname__, item
            for name, member in inspect.getmembers(item) if inspect.isclass(item) else ():
                ours = str(getattr(member, "__module__", "")).startswith("metagen")
                ours = ours and getattr(member, "__name__", "") == name  # A default is no method.
                if inspect.isroutine(member) and ours and not name.startswith("_"):
                    yield member.__qualname__, member


def described(text):
    """The names that have an entry under Args or Attributes, or stand in the text as code."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", text, re.M)
    entries = re.findall(r"^    \**(\w+): \S", "".join(sections), re.M)
    prose = re.split(r"^Examples?:", text, flags=re.M)[0]
    return set(entries) if "Args:" in text else {*entries, *re.findall(r"`(\w+)`", prose)}


ITEMS = dict(public())


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "Draw n rows.\n\nArgs:\n    seed: Of the `n` draws.\n\nReturns:\n    rows: All.",
            {"seed"},
        ),
        ("Draw `n` rows from a seed.\n\nExample:\n    >>> draw(seed=1)  # `seed`", {"n"}),
    ],
)
def test_a_word_in_passing_describes_no_argument(text, names):
    assert described(text) == names


@pytest.mark.parametrize("name", ITEMS)
def test_the_docstring_describes_every_argument(name):
    item = ITEMS[name]
    text = inspect.getdoc(item) or ""
    assert text and not text.startswith(f"{name}(")
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        # A class may leave the arguments that it inherits to its base.
        bases = [base for base in getattr(item, "__mro__", ()) if base in ITEMS.values()]
        names = described(text).union(*(described(inspect.getdoc(base)) for base in bases))
        assert not set(inspect.signature(item).parameters) - {"self"} - names
