"""Print tables as reStructuredText, and keep them for the manual."""

import argparse
from pathlib import Path

MEASURED = Path(__file__).parents[1] / "docs" / "measured"


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--save", action="store_true", help="rewrite the manual's tables")
    return arguments


def table(headers, rows):
    cells = [[str(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [rule, cells[0], rule, *cells[1:], rule]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def publish(name, save, *blocks):
    text = "\n\n".join(blocks) + "\n"
    print(text, flush=True)
    if save:
        MEASURED.mkdir(exist_ok=True)
        (MEASURED / f"{name}.rst").write_text(text, encoding="utf-8")
