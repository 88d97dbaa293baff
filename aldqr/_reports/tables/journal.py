"""A process's table as journals print it, in LaTeX."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from aldqr._base.options import check_choice, check_count, listing, suggestion

from . import latex
from .journal_notes import Notes
from .latex_text import length, paragraph
from .layout import MISSING, Summary, Table

STARS = (0.1, 0.05, 0.01)
_DASH = "\N{EM DASH}"
_SHORTEST_WRAP, _LONGEST_WRAP = 20, 44  # characters on a line of a name
_NARROWEST_EMS, _WIDEST_GAP_EMS = 30.0, 6.0  # a narrow table is spread, for its notes' sake
_SQUEEZE_EMS = 3.0  # slightly smaller type is better than a second block
_SPACE_LINES = 0.25  # after each coefficient
_HEAD_LINES = 3.0
_FEWEST_LINES = 16.0  # left for a page's rows, however long the notes


@dataclass(frozen=True)
class Statistic:
    """A row under the coefficients."""

    key: str  # by which the user chooses it
    name: str
    cells: Sequence[str]
    suffix: str = ""  # follows the name, also a new one


@dataclass(frozen=True)
class Contents:
    """What the table says, as plain text."""

    title: str
    qs: Sequence[float]
    names: Sequence[str]
    estimates: Sequence[Sequence[str]]  # by coefficient and quantile, with any stars
    errors: Sequence[Sequence[str]]  # likewise, in parentheses
    statistics: Sequence[Statistic]
    notes: Notes
    stars: bool

    def lines(self, statistics: Sequence[Statistic]) -> list[Sequence[str]]:
        """Return the cells of every row of a table with these `statistics`."""
        return [*self.estimates, *self.errors, *(each.cells for each in statistics)]


class ProcessSummary(Summary):
    """The table of a process. Print it, or call ``as_html`` or ``as_latex``."""

    def __init__(self, tables: Sequence[Table], paragraphs: Sequence[str], contents: Contents):
        super().__init__(tables, paragraphs)
        self._contents, self._own_paragraphs = contents, self._paragraphs()

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        stats: Sequence[str] | None = None,
        rename: Mapping[str, str] | None = None,
        notes: bool = True,
        add_note: str | None = None,
        columns: int | None = None,
        bare: bool = False,
    ) -> str:
        r"""Return the table for a paper, which needs ``\usepackage{booktabs}``.

        All text is printed as it stands, so write Greek letters as such and not as commands.
        The table is built from the results, so edits to ``tables`` do not reach it.

        Parameters
        ----------
        caption, label : str, optional
            With either, the table is a numbered float. The caption is by default the title.
        stats : list of str, optional
            The rows under the coefficients, in this order: any of "variances", "groups",
            "absorbed", "nobs", "clusters", "prsquared" and "scale". By default, all that the
            model has.
        rename : dict, optional
            New names for the response, factors with effects, variables that define clusters,
            and rows such as "Observations". Coefficients are renamed by ``summary(names=)``.
        notes : bool, default True
            Whether to explain the standard errors and stars, and tell of any doubts.
        add_note : str, optional
            A note of your own, such as the source of the data.
        columns : int, optional
            The most quantiles side by side; further ones continue below. By default, as many
            as a narrow page holds.
        bare : bool, default False
            Whether to return the ``tabular`` alone, without notes, to place and size yourself.

        Returns
        -------
        str
        """
        contents = self._contents
        caption = latex.read_caption(caption, label, contents.title)
        if not isinstance(notes, bool | np.bool_):
            raise TypeError("notes must be True or False. Pass a note of your own as add_note.")
        if not isinstance(add_note, str | None):
            raise TypeError(f"add_note must be text, not {add_note!r}.")
        if bare and (caption is not None or add_note):
            raise ValueError("bare=True gives the tabular alone: no caption, label or add_note.")
        new_names = _read_rename(rename, contents)
        rows = _chosen(stats, contents.statistics)
        grid = _Grid.of(contents, rows, new_names, columns)
        if bare:
            return latex.with_header(grid.tabular(grid.panels(np.inf)))

        added = [text for text in self._paragraphs() if text not in self._own_paragraphs]
        added += [add_note] if add_note else []
        note = _note(contents, rows, new_names, added, notes)
        return latex.document_part(_pages(grid, note, caption or ""), caption, label)


def _pages(grid: _Grid, note: str, caption: str) -> list[latex.Piece]:
    """Keep the table on one page if smaller type allows, and else continue it in normal type."""
    other = latex.note_lines(note) + latex.note_lines(caption)
    pages = [grid.panels(np.inf)]
    if sum(panel.lines for panel in pages[0]) + other > latex.MOST_LINES:
        room = max(latex.PAGE_LINES - other, _FEWEST_LINES)
        panels = grid.panels(room)
        pages = latex.packed(panels, [panel.lines for panel in panels], room)
    return [
        latex.fitted_to_page(
            grid.tabular(page),
            sum(panel.lines for panel in page),
            notes=note if page is pages[-1] else "",
            other_lines=other if page is pages[-1] else latex.note_lines(caption),
            gap_ems=grid.gap_ems,
        )
        for page in pages
    ]


def _chosen(stats: Sequence[str] | None, offered: Sequence[Statistic]) -> list[Statistic]:
    if stats is None:
        return list(offered)
    keys = list(dict.fromkeys(each.key for each in offered))
    if not np.iterable(stats):
        raise TypeError(f"stats must be a list of any of {keys}; [] leaves all out.")
    asked = [stats] if isinstance(stats, str) else list(stats)
    for key in asked:
        check_choice(key, "each of stats", keys)
    return [each for key in dict.fromkeys(asked) for each in offered if each.key == key]


def _read_rename(rename: Mapping[str, str] | None, contents: Contents) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise TypeError("rename must be a dict from present names to new ones.")
    known = [contents.notes.response, *contents.notes.clusters]
    known = list(dict.fromkeys(known + [each.name for each in contents.statistics]))
    new_names = {str(old): str(new) for old, new in (rename or {}).items()}
    for name in new_names:
        if name not in known:
            hint = suggestion(name, known) or " Coefficients are renamed by summary(names=...)."
            raise ValueError(
                f"rename has {name!r}, which is none of {listing(map(repr, known), 12)}.{hint}"
            )
    return new_names


def _note(
    contents: Contents,
    rows: Sequence[Statistic],
    rename: Mapping[str, str],
    added: Sequence[str],
    own: bool,
) -> str:
    sentences = contents.notes.sentences(rename) if own else []
    if own and any(MISSING in text for line in contents.lines(rows) for text in line):
        sentences.append("A dash marks a value that cannot be estimated.")
    parts = [paragraph(text) for text in [*sentences, *added]]
    if own and contents.stars:
        levels = (f"$^{{{'*' * i}}}p<{p:.2f}$" for i, p in enumerate(STARS, 1))
        parts.append(f"\\mbox{{{', '.join(levels)}.}}")
    return "\n".join([r"\textit{Notes:}", *parts]) if parts else ""


@dataclass(frozen=True)
class _Panel:
    """Some quantiles' columns under their heading."""

    latex: list[str]
    lines: float


@dataclass(frozen=True)
class _Grid:
    """The rows, and how their quantiles are dealt into blocks of columns."""

    contents: Contents
    statistics: Sequence[tuple[str, Statistic]]  # each with its name in the table
    blocks: Sequence[Sequence[int]]
    wrap: int
    gap_ems: float

    @classmethod
    def of(
        cls,
        contents: Contents,
        rows: Sequence[Statistic],
        rename: Mapping[str, str],
        columns: int | None,
    ) -> _Grid:
        named = [(rename.get(each.name, each.name) + each.suffix, each) for each in rows]
        cell = max(latex.number_ems(column) for column in zip(*contents.lines(rows), strict=True))
        longest = max(map(length, [*contents.names, *(name for name, _ in named)]))
        count, step = len(contents.qs), cell + latex.LEAST_GAP_EMS
        if columns is None:
            room = latex.PAGE_EMS - latex.CHARACTER_EMS * min(longest, _SHORTEST_WRAP)
            columns = count if count * step <= room + _SQUEEZE_EMS else max(int(room / step), 1)
        parts = np.array_split(np.arange(count), -(-count // check_count(columns, "columns")))
        across = len(parts[0])
        left = (latex.PAGE_EMS - across * step) / latex.CHARACTER_EMS
        wrap = int(np.clip(left, _SHORTEST_WRAP, _LONGEST_WRAP))
        spare = _NARROWEST_EMS - latex.CHARACTER_EMS * min(longest, wrap) - across * cell
        gap = float(np.clip(spare / (across + 1), 1.0, _WIDEST_GAP_EMS))
        return cls(contents, named, [part.tolist() for part in parts], wrap, gap)

    def tabular(self, panels: Sequence[_Panel]) -> str:
        lines = list(panels[0].latex)
        for panel in panels[1:]:
            lines += [r"\midrule[\heavyrulewidth]", *panel.latex]
        return latex.tabular(f"l*{{{len(self.blocks[0])}}}{{r@{{}}l}}", lines)

    def panels(self, room: float) -> list[_Panel]:
        """Return one for each block, or several where its rows need more lines than `room`."""
        found, contents = [], self.contents
        for block in self.blocks:
            groups = [
                self._rows(
                    name, [[latex.split_cell(_dashed(line[i])) for i in block] for line in two]
                )
                for name, *two in zip(
                    contents.names, contents.estimates, contents.errors, strict=True
                )
            ]
            foot = [
                line
                for name, each in self.statistics
                for line in self._rows(name, [[_statistic_cell(each.cells[i]) for i in block]])
            ]
            lines = [len(group) + _SPACE_LINES for group in groups]
            pages = latex.packed(groups, lines, room - _HEAD_LINES - len(foot))
            found += [self._panel(block, page, foot if page is pages[-1] else []) for page in pages]
        return found

    def _panel(self, block: Sequence[int], groups: list[list[str]], foot: list[str]) -> _Panel:
        qs = self.contents.qs
        decimals = max(len(np.format_float_positional(q, 6).partition(".")[2]) for q in qs)
        lines = [
            latex.row(["", latex.centred("Quantile", 2 * len(block))]),
            f"\\cmidrule(lr){{2-{2 * len(block) + 1}}}",
            latex.row(["", *(latex.centred(f"{qs[i]:.{decimals}f}") for i in block)]),
            r"\midrule",
            *groups[0],
        ]
        for group in groups[1:]:
            lines += [r"\addlinespace[.3em]", *group]
        lines += [r"\midrule", *foot] if foot else []
        height = _HEAD_LINES + sum(len(group) + _SPACE_LINES for group in groups) + len(foot)
        return _Panel(lines, height)

    def _rows(self, name: str, lines: Sequence[Sequence[str]]) -> list[str]:
        """A long name runs on beside the standard error, which so stays under its estimate."""
        stubs = latex.name_lines(name, self.wrap)
        return [latex.row([stub or "", *(line or [])]) for stub, line in zip_longest(stubs, lines)]


def _dashed(text: str) -> str:
    return text.replace(MISSING, _DASH)


def _statistic_cell(text: str) -> str:
    """Counts are centred, since their digits would push the decimal points apart."""
    return latex.split_cell(text) if "." in text else latex.centred(latex.cell(_dashed(text)))
