"""statsmodels' summary classes, changed so that users' names stay text in every format."""

from __future__ import annotations

import copy
import html
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from . import latex, latex_text
from .latex_reports import table_pieces

WIDTH = 78
MISSING = "n/a"


def _html(text: str) -> str:
    return html.escape(text, quote=False)


class Table(SimpleTable):
    """A table that escapes its cells for HTML and LaTeX."""

    def _escaped(self, text: Callable[[str], str], value: Callable[[str], str]) -> Table:
        twin = copy.deepcopy(self)
        twin.title = self.title and text(self.title)
        for row in twin:
            for cell in row:
                escape = text if cell.datatype in ("stub", "header") else value
                cell.data = escape(str(cell.data))
        return twin

    def _least_widths(self) -> list[int]:
        return [max(len(str(cell.data)) for cell in column) for column in zip(*self, strict=True)]

    def least_width(self) -> int:
        widths = self._least_widths()
        return sum(widths) + 2 * (len(widths) - 1)

    def stretch(self, width: int) -> None:
        """Share out spare room among the columns of the text layout."""
        widths = self._least_widths()
        extra, rest = divmod(width - self.least_width(), len(widths))
        widths = [each + extra for each in widths]
        widths[0] += rest
        self.output_formats["txt"].update(colwidths=widths, colsep="  ", data_fmts=["%s"])

    def as_html(self, **fmt_dict: Any) -> str:
        return SimpleTable.as_html(self._escaped(_html, _html), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        escaped = self._escaped(latex_text.escape, latex.cell)
        return SimpleTable.as_latex_tabular(escaped, center, replacements={}, **fmt_dict)


def table(
    rows: Sequence[Sequence[str]],
    headers: Sequence[str] | None,
    stubs: Sequence[Any],
    title: str = "",
    text_columns: Sequence[int] = (),
) -> Table:
    """Lay out a table like OLS's coefficients; `text_columns` are aligned left."""
    made = Table(rows, headers, [str(stub) for stub in stubs], title, txt_fmt=fmt_params)
    for row in made:
        for j in text_columns:
            row[j + 1].datatype = "stub"
    return made


def facts_table(left: dict[str, str], right: dict[str, str], title: str) -> Table:
    """Lay out two columns of named values, like the top of OLS's summary."""
    halves = [[(f"{name}:", value) for name, value in half.items()] for half in (left, right)]
    lines = [[*one, *other] for one, other in zip_longest(*halves, fillvalue=("", ""))]
    return table([line[1:] for line in lines], None, [line[0] for line in lines], title, [1])


def number(value: float, noise: float = 0.0) -> str:
    """Format with four decimals, unless that would hide the leading digits.

    A value far below the standard error `noise` is rounding error, and shown as zero.
    """
    size = abs(value)
    if size <= 1e-10 * noise:
        return "0.0000"
    if size < 1e-3 or size >= 1e9:
        return f"{value + 0.0:.3g}" if value else "0.0000"
    return f"{value:.4f}" if size < 1e4 else f"{value:.1f}"


def numbered(notes: Sequence[str]) -> list[str]:
    return ["Notes:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))] if notes else []


def _paragraph(text: str) -> str:
    indent = "    " if text.startswith("[") else ""
    return textwrap.fill(
        text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


class Summary(summary.Summary):
    """Tables followed by paragraphs. Print it, or call ``as_html`` or ``as_latex``."""

    def __init__(self, tables: Sequence[Table], paragraphs: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        width = max([WIDTH, *(part.least_width() for part in tables)])
        for part in tables:
            part.stretch(width)
        self.extra_txt = "\n".join(paragraphs) or None

    def _paragraphs(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        text = ""
        for part in self.tables:
            lines = [line.rstrip() for line in part.as_text().splitlines()]
            if text:  # an untitled table shares its top rule with the one before
                text = text + "\n\n" if part.title else text.rpartition("\n")[0] + "\n"
            text += "\n".join(lines)
        return "\n".join([text, "", *map(_paragraph, self._paragraphs())]).rstrip()

    def as_html(self) -> str:
        tables = [part.as_html() for part in self.tables]
        return "\n".join([*tables, *(f"<p>{_html(text)}</p>" for text in self._paragraphs())])

    def as_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        r"""Return the summary in LaTeX, which needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        caption, label : str, optional
            With either, it is a numbered float. The caption is by default the title.

        Returns
        -------
        str
        """
        title = self.tables[0].title if self.tables else ""
        caption = latex.read_caption(caption, label, title or "")
        pieces = [
            piece
            for i, part in enumerate(self.tables)
            for piece in table_pieces(part, titled=i > 0)
        ]
        pieces += [latex.text_piece(text) for text in self._paragraphs() if text]
        return latex.document_part(pieces, caption, label)


class Summary2(summary2.Summary):
    """statsmodels' second layout, whose tables are DataFrames."""

    def _as_summary(self) -> Summary:
        tables: list[Table] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            rows = [
                [settings["float_format"] % v if isinstance(v, float) else str(v) for v in row]
                for row in frame.to_numpy(dtype=object)
            ]
            headers = [str(name) for name in frame.columns] if settings["header"] else None
            stubs = [str(name) for name in frame.index] if settings["index"] else None
            tables.append(Table(rows, headers, stubs, "" if tables else self.title))
        return Summary(tables, self.extra_txt)

    def as_html(self) -> str:
        return self._as_summary().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._as_summary().as_latex(caption=self.title or "", label=str(label or ""))
