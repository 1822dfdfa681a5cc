"""`help()` on anything public names every argument."""

import inspect
import re
from importlib import import_module

import pytest

PACKAGES = ["", ".datasets", ".evaluation", ".generative", ".pde", ".pde.problems"]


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


ITEMS = dict(public())


@pytest.mark.parametrize("name", ITEMS)
def test_the_docstring_names_every_argument(name):
    item, text = ITEMS[name], inspect.getdoc(ITEMS[name]) or ""
    assert text and not text.startswith(f"{name}(")
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        arguments = set(inspect.signature(item).parameters) - {"self"}
        assert arguments <= set(re.findall(r"\w+", text))
