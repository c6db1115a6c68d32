"""Checks of a public name's docstring, for both environments."""

import doctest
import importlib
import inspect

from beam_sketch.core._declarations import split_docstring
from beam_sketch.core._exports import find_exports

# Users are given these and never make them, so there are no arguments to describe.
_GIVEN = ("Result", "Sketch")


def check_docstring(name, value):
    assert value.__doc__
    if inspect.isclass(value) and issubclass(value, Exception):
        return
    assert ">>> " in value.__doc__, "there is no example"
    if name not in _GIVEN:
        parameters = inspect.signature(value).parameters.values()
        named = {p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        assert named <= set(split_docstring(value.__doc__)[1])


def run_examples(package, name, value):
    """Those of its methods too. Pytest misses them, as the name gives its public module."""
    home = importlib.import_module(find_exports(package).get(name, package))
    members = vars(value).values() if inspect.isclass(value) else ()
    members = [m for m in members if inspect.isroutine(m) or isinstance(m, property)]
    for text in [value.__doc__, *(member.__doc__ or "" for member in members)]:
        example = doctest.DocTestParser().get_doctest(text, dict(vars(home)), name, None, 0)
        report = []
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
        failed, attempted = runner.run(example, out=report.append)
        assert not failed, "".join(report)
        assert attempted or ">>> " not in text
