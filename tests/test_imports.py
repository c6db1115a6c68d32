"""What the source takes from other libraries: all of it declared, and their private parts apart."""

import ast
import collections
import functools
import re
import sys
import tomllib

import pytest

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# Where a distribution is not named after its module.
DISTRIBUTIONS = {"pyflink": "apache-flink", "sklearn": "scikit-learn", "yaml": "pyyaml"}
# The packages that need an extra.
EXTRAS = {"engines/flink/": "flink", "flink/": "flink", "sklearn/": "sklearn"}
# Imported only once the user has handed us one of its objects.
HANDED_TO_US = {("readers/_in_memory.py", "polars")}
# Parsing whole files would take seconds. Java's imports end in a semicolon.
STATEMENT = re.compile(r"^ *((?:from \S+ )?import (?:\([^)]*\)|[^;\n]+$))", re.MULTILINE)
ENGINES = ("apache_beam", "pyflink", "py4j")
UNPUBLISHED = re.compile(
    r"\._|\.(internal|fn_execution|worker|worker_handlers|row_type|schemas|create_runner)\b"
    r"|pyflink\.java_gateway"
)


@functools.cache
def sources():
    root = ROOT / "beam_sketch"
    return {path.relative_to(root).as_posix(): path.read_text() for path in root.rglob("*.py")}


@functools.cache
def imports():
    """Each file with each dotted name that it imports from another library."""
    found = set()
    for file, source in sources().items():
        for node in ast.parse("\n".join(STATEMENT.findall(source))).body:
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            found.update((file, start + alias.name) for alias in node.names)
    ours = {"beam_sketch", *sys.stdlib_module_names}
    return {(file, name) for file, name in found if name.partition(".")[0] not in ours}


def needs():
    for file, name in imports():
        module = name.partition(".")[0]
        yield file, DISTRIBUTIONS.get(module, module.replace("_", "-"))


def declared(extra=None):
    listed = PROJECT["optional-dependencies"][extra] if extra else PROJECT["dependencies"]
    return {re.match(r"[\w-]+", requirement)[0].lower() for requirement in listed}


def test_all_that_is_imported_is_declared():
    def extra_of(file):
        return next((extra for start, extra in EXTRAS.items() if file.startswith(start)), None)

    undeclared = {
        (file, name) for file, name in needs() if name not in declared() | declared(extra_of(file))
    }
    assert undeclared == HANDED_TO_US, "declare what these files import in pyproject.toml"


@pytest.mark.parametrize("extra", [None, *sorted(set(EXTRAS.values()))])
def test_all_that_is_declared_is_imported(extra):
    unused = declared(extra) - {name for _, name in needs()}
    assert not unused, "pyproject.toml declares these, and nothing imports them"


def test_only_one_module_for_each_engine_uses_its_private_parts():
    """Ruff finds private attributes. This finds imports, names in quotes, and excuses to Ruff."""
    found = {
        (f, name) for f, name in imports() if name.startswith(ENGINES) and UNPUBLISHED.search(name)
    }
    quoted = r"""(?<!TypeVar\()["']_(?!_|beam_sketch|asdict)\w+["']"""
    for file, source in sources().items():
        if file.startswith(("cli/", "engines/beam/", "engines/flink/", "flink/", "transforms/")):
            found.update(
                (file, use) for use in re.findall(rf"{quoted}|noqa:.*SLF|\.producer\b", source)
            )
    homes = {"engines/beam/_internals.py", "engines/flink/_internals.py"}
    assert {file for file, _ in found} >= homes
    strays = sorted(use for use in found if use[0] not in homes)
    assert not strays, "move these into the _internals.py of their engine"


def test_only_one_module_imports_the_internals_of_numba():
    inner = ("numba.core.", "numba.cpython.", "numba.np.")
    assert {file for file, name in imports() if name.startswith(inner)} == {"core/_kernel.py"}


def test_no_two_classes_that_other_modules_may_import_have_one_name():
    found = (re.findall(r"^class ([A-Z]\w*)", source, re.M) for source in sources().values())
    counts = collections.Counter(name for names in found for name in names)
    assert counts["Question"] == 1
    assert not [name for name, count in counts.items() if count > 1]
