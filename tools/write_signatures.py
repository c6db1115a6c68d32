"""Write the stubs that show type checkers and editors each question's functions and transform.

All are made from the question's declaration at run time. Run `make signatures` after changing one.
"""

import ast
import builtins
import re
import subprocess
import sys
from pathlib import Path

from beam_sketch.core._declarations import Argument, Declaration, read_declaration
from beam_sketch.questions.catalog._entries import (
    list_questions,
    list_shared_arguments,
    read_job_declaration,
)

PACKAGE = Path(__file__).parents[1] / "beam_sketch"
_HEADING = "# Written by `make signatures` from the declarations in questions/. Do not edit."


class _Stub:
    def __init__(self, *imports: str) -> None:
        self.imports, self.lines, self.names = set(imports), list[str](), list[str]()

    def typed(self, argument: Argument, declaration: Declaration, module: str) -> str:
        """`name: type`, with the imports that the type needs."""
        for node in ast.walk(ast.parse(argument.annotation)):
            if isinstance(node, ast.Name) and not hasattr(builtins, node.id):
                home = declaration.imports.get(node.id, module)
                self.imports.add(f"from {home} import {node.id}")
        return f"{argument.name}: {argument.annotation}"

    def options(self, name: str, base: str, *givers: tuple[Declaration, str]) -> None:
        self.lines.append(f"class {name}({base}, total=False):")
        for declaration, module in givers:
            keywords = [argument for argument in declaration.arguments if not argument.positional]
            self.lines += [f"    {self.typed(a, declaration, module)}" for a in keywords]

    def arguments(self, declaration: Declaration, module: str, options: str | None) -> str:
        listed = []
        for argument in declaration.arguments:
            if not argument.positional and "*" not in listed:
                listed.append("*")
            default = "" if argument.default is None else f" = {argument.default}"
            listed.append(self.typed(argument, declaration, module) + default)
        return ", ".join([*listed, *([f"**options: Unpack[{options}]"] if options else [])])

    def text(self, path: Path) -> str:
        text = "\n".join([_HEADING, *self.imports, f"__all__ = {self.names}", *self.lines, ""])
        for command in (["check", "--quiet", "--fix-only"], ["format"]):
            ruff = [sys.executable, "-m", "ruff", *command, "--stdin-filename", str(path), "-"]
            text = subprocess.check_output(ruff, input=text, text=True, cwd=PACKAGE.parent)
        return text


def stubs() -> dict[Path, str]:
    typing = "from typing import TypedDict, Unpack"
    job = read_job_declaration(), "beam_sketch.plan._job"
    readers = [
        ("beam_sketch.readers._data", "open_input"),
        ("beam_sketch.readers._options", "build_read_options"),
        ("beam_sketch.readers.shaping._shaping", "validate_shaping"),
    ]
    functions = _Stub(
        typing,
        "from beam_sketch.functions._result import Result",
        "from beam_sketch.readers._data import Data",
    )
    functions.options("_Reading", "TypedDict", *((read_declaration(*r), r[0]) for r in readers))
    functions.options("_Shared", "_Reading", job)
    transforms = _Stub(typing, "from beam_sketch.transforms._making import QuestionTransform")
    transforms.options("_Shared", "TypedDict", job)
    flink = _Stub(typing, "from typing import Any", "from pyflink.table import Table")
    own_to_flink = "beam_sketch.flink._describing", "declare_flink_arguments"
    flink.options("_Shared", "TypedDict", job, (read_declaration(*own_to_flink), own_to_flink[0]))
    for entry in list_questions():
        declared = entry.read_declaration()
        shared = "_Shared" if list_shared_arguments(declared) else None
        summary = re.sub("\n.*", "", declared.description, flags=re.DOTALL)
        own = functions.arguments(declared, entry.module, shared or "_Reading")
        functions.names.append(entry.function)
        functions.lines += [
            f"def {entry.function}(data: Data, {own}) -> Result:",
            f'    """{summary}"""',
        ]
        own = flink.arguments(declared, entry.module, shared)
        flink.names.append(entry.function)
        # A Table or, with more outputs, a dict of them.
        flink.lines += [
            f"def {entry.function}(table: Table, {own}) -> Any:",
            f'    """{summary}"""',
        ]
        # A transform of plain values needs no field.
        required = [a.name for a in declared.arguments if a.default is None]
        optional = [
            a._replace(default="...") if [a.name] == required[-1:] == ["field"] else a
            for a in declared.arguments
        ]
        own = transforms.arguments(declared._replace(arguments=optional), entry.module, shared)
        transforms.names.append(entry.transform)
        transforms.lines += [f"class {entry.transform}(QuestionTransform):", f'    """{summary}"""']
        transforms.lines.append(f"    def __init__(self, {own}) -> None: ...")
    faces = {"functions": functions, "transforms": transforms, "flink": flink}
    paths = {PACKAGE / face / "_signatures.pyi": stub for face, stub in faces.items()}
    return {path: stub.text(path) for path, stub in paths.items()}


if __name__ == "__main__":
    for path, text in stubs().items():
        if "--check" not in sys.argv:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{path.relative_to(PACKAGE.parent)} is out of date; run make signatures")
