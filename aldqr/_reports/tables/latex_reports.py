"""The tables of any summary, which are statsmodels' own, in LaTeX."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from statsmodels.iolib.table import SimpleTable

from . import latex
from .latex_text import escape, length, paragraph

_SHORTEST_WRAP = 12  # characters


def table_pieces(table: SimpleTable, titled: bool) -> list[latex.Piece]:
    """Set one of statsmodels' tables, in several tabulars if it is longer than a page."""
    texts = [[str(each.data).strip() for each in line] for line in table]
    heads = sum(line.datatype == "header" for line in table)
    body = list(zip_longest(*texts[heads:], fillvalue=""))
    is_text = [j == 0 or not any(map(latex.at_the_point, column)) for j, column in enumerate(body)]
    if heads:
        columns = [_Column.of(column, text) for column, text in zip(body, is_text, strict=True)]
    else:  # names and values alternate, and the values have nothing to line up
        columns = [_Column(column, "r" if j % 2 else "l") for j, column in enumerate(body)]
    headings = texts[0] if heads else [""] * len(columns)
    if _ems(columns, headings, _SHORTEST_WRAP) > latex.PAGE_EMS:  # lining up the points takes room
        columns = [_Column(each.texts, "r") if each.is_split else each for each in columns]
    lengths = range(int(latex.PAGE_EMS / latex.CHARACTER_EMS), _SHORTEST_WRAP, -4)
    most = next(
        (n for n in lengths if _ems(columns, headings, n) <= latex.PAGE_EMS), _SHORTEST_WRAP
    )
    head = [
        latex.row([column.heading(text) for column, text in zip(columns, line, strict=False)])
        for line in texts[:heads]
    ]
    head += [r"\midrule"] if heads else []
    rows = [_rows(columns, i, most) for i in range(len(texts) - heads)]
    title = paragraph(table.title) if titled and table.title else ""
    pieces, spec = [], "".join(column.spec for column in columns)
    for page in latex.packed(rows, [len(each) for each in rows], latex.PAGE_LINES - 3):
        lines = [line for each in page for line in each]
        pieces.append(
            latex.fitted_to_page(latex.tabular(spec, head + lines), len(lines) + 3, title=title)
        )
    return pieces


@dataclass(frozen=True)
class _Column:
    texts: Sequence[str]
    spec: str

    @classmethod
    def of(cls, texts: Sequence[str], is_text: bool) -> _Column:
        if is_text:
            return cls(texts, "l")
        ends = {re.sub(r"\d", "0", parts[1]) for parts in map(latex.at_the_point, texts) if parts}
        return cls(texts, "r" if len(ends) == 1 else "r@{}l")

    @property
    def is_split(self) -> bool:
        return len(self.spec) > 1

    def wraps(self, text: str) -> bool:
        return not (self.is_split or latex.at_the_point(text) or text in latex.NOT_FINITE)

    def heading(self, text: str) -> str:
        return latex.centred(escape(text)) if self.is_split else escape(text)

    def lines(self, i: int, most: int) -> list[str]:
        text = self.texts[i]
        if self.wraps(text):
            return latex.name_lines(text, most)
        if self.is_split:
            return [latex.split_cell(text)]
        return [
            escape(text) if self.spec == "l" and text not in latex.NOT_FINITE else latex.cell(text)
        ]

    def ems(self, most: int) -> float:
        widths = [
            min(length(text), most) * latex.CHARACTER_EMS for text in self.texts if self.wraps(text)
        ]
        return max(
            [*widths, latex.number_ems([text for text in self.texts if not self.wraps(text)])]
        )


def _ems(columns: Sequence[_Column], headings: Sequence[str], most: int) -> float:
    """Estimate a table's width, if no line of a text is longer than `most`."""
    return sum(
        max(column.ems(most), latex.CHARACTER_EMS * length(heading)) + latex.LEAST_GAP_EMS
        for column, heading in zip(columns, headings, strict=False)
    )


def _rows(columns: Sequence[_Column], i: int, most: int) -> list[str]:
    blanks = ["&" if column.is_split else "" for column in columns]
    lines = zip_longest(*(column.lines(i, most) for column in columns))
    return [
        latex.row([text or blank for text, blank in zip(line, blanks, strict=True)])
        for line in lines
    ]
