"""Draw the manual's table: python docs/examples/table.py docs/table.png

It runs the example in tables.rst, and needs pdflatex and pdftoppm.
"""

import doctest
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

PAGE = Path(__file__).parents[1] / "tables.rst"
HEAD = r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}\begin{document}"


def main(target: str) -> None:
    example: dict[str, str] = {}
    exec(doctest.script_from_examples(PAGE.read_text(encoding="utf-8")), example)
    with tempfile.TemporaryDirectory() as folder:
        source = "\n".join([HEAD, example["latex"], r"\end{document}"])
        Path(folder, "table.tex").write_text(source, encoding="utf-8")
        for command in (
            "pdflatex -interaction=batchmode table.tex",
            "pdftoppm -r 200 -gray -png -singlefile table.pdf table",
        ):
            subprocess.run(command.split(), cwd=folder, check=True)
        page = Image.open(Path(folder, "table.png")).convert("L")
    table = page.crop(ImageOps.invert(page).getbbox())
    ImageOps.expand(table, 20, fill=255).save(target, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1])
