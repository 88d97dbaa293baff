"""Print the docstrings' examples as one module, for a type checker to read as a user's program."""

import ast
import doctest
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def docstrings():
    yield (ROOT / "README.rst").read_text(encoding="utf-8")
    for path in sorted((ROOT / "aldqr").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                yield ast.get_docstring(node) or ""


for number, text in enumerate(docstrings()):
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(text))
    if code:
        print(f"def example_{number}() -> None:\n{textwrap.indent(code, '    ')}")
