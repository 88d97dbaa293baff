"""Tables in LaTeX that stay on the page. They need booktabs and no other package."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from .latex_text import escape, length, paragraph, stand_ins, wrap

_T = TypeVar("_T")

# The tightest common page is that of the article class at 12 pt. It is so many ems wide in
# \footnotesize, and holds so many lines under a caption in normal type and in \scriptsize.
PAGE_EMS, PAGE_LINES, MOST_LINES = 39.0, 32.0, 48.0
CHARACTER_EMS = 0.5
LEAST_GAP_EMS = 0.7  # between columns
_NOTE_CHARACTERS = 55  # on a line
# Only TeX knows the page, so it tries each of these until the table fits.
_SIZES = (
    r"\small\tabcolsep=.45em",
    r"\footnotesize\tabcolsep=.35em",
    r"\scriptsize\tabcolsep=.25em",
    r"\tiny\tabcolsep=.2em",
)
_NUMBER = re.compile(
    r"(?P<whole>\(?[-+]?\d+(?:,\d{3})*)(?P<decimals>\.\d+)?(?:e(?P<power>[-+]\d+))?"
    r"(?P<close>\)?)(?P<stars>\**)"
)
NOT_FINITE = {"nan": "NaN", "inf": r"$\infty$", "-inf": r"$-\infty$"}


@dataclass(frozen=True)
class Piece:
    """LaTeX that is not broken across pages, and about how many lines it takes."""

    latex: str
    lines: float


def at_the_point(text: str) -> tuple[str, str] | None:
    """Return a number's LaTeX before its decimal point and from there on; None for other text."""
    found = _NUMBER.fullmatch(text.strip())
    if found is None:
        return None
    rest = found["decimals"] or ""
    if found["power"]:
        rest += f"${{}}\\times10^{{{int(found['power'])}}}$"
    rest += found["close"]
    if found["stars"]:
        rest += ("\\," if found["power"] else "") + f"$^{{{found['stars']}}}$"
    return found["whole"].replace("-", "$-$"), rest


def cell(text: str) -> str:
    """Return LaTeX for a number or a text."""
    parts = at_the_point(text)
    return "".join(parts) if parts else NOT_FINITE.get(text.strip()) or escape(text.strip())


def centred(latex: str, columns: int = 2) -> str:
    return f"\\multicolumn{{{columns}}}{{c}}{{{latex}}}"


def split_cell(text: str) -> str:
    """Fill the two columns of ``r@{}l``, which meet at the decimal point."""
    parts = at_the_point(text)
    if parts is not None:
        return "&".join(parts)
    return centred(cell(text)) if text.strip() else "&"


def number_ems(texts: Sequence[str]) -> float:
    """Estimate the width of a column whose numbers are aligned on the point."""
    before, after, other = [0.0], [0.0], [0.0]
    for text in texts:
        found = _NUMBER.fullmatch(text.strip())
        if found is None:
            other.append(CHARACTER_EMS * len(text.strip()))
            continue
        before.append(CHARACTER_EMS * len(found["whole"]) + 0.3 * ("-" in found["whole"]))
        marks = len(found["close"] + found["stars"])
        power = 3.8 if found["power"] else 0.0
        after.append(CHARACTER_EMS * len(found["decimals"] or "") - 0.2 + 0.4 * marks + power)
    return max(max(before) + max(after), *other)


def name_lines(name: str, most: int) -> list[str]:
    """Return LaTeX for a name, with any further lines indented."""
    first, *rest = map(escape, wrap(name, most))
    return [first, *(f"\\quad {line}" for line in rest)]


def row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def tabular(columns: str, lines: Sequence[str]) -> str:
    top, bottom = f"\\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
    return "\n".join([top, r"\toprule", *lines, r"\bottomrule", bottom])


def note_lines(text: str) -> float:
    return length(text) / _NOTE_CHARACTERS + 0.7 if text else 0.0


def fitted_to_page(
    table: str,
    lines: float,
    *,
    title: str = "",
    notes: str = "",
    other_lines: float = 0.0,
    gap_ems: float | None = None,
) -> Piece:
    """Centre a tabular of so many `lines`, in type that lets it fit.

    The LaTeX of `notes` is set to its width. They and a caption take `other_lines`.
    """
    tests = [r"\wd0>\linewidth"]
    if lines + other_lines > PAGE_LINES:  # half of a tabular lies above its baseline
        share = max(0.9 * (1 - other_lines / MOST_LINES), 0.4)
        tests.append(f"\\ht0>{share / 2:.2f}\\textheight")
    gap = "" if gap_ems is None else f"\\tabcolsep={gap_ems / 2:.2f}em"
    made = [r"\begin{center}", f"\\def\\aldqrtable{{{table}}}", f"\\sbox0{{{gap}\\aldqrtable}}"]
    made += [
        f"\\ifdim{test} \\sbox0{{{size}\\aldqrtable}}\\fi" for size in _SIZES for test in tests
    ]
    if title:
        made.append(title + r"\par\nopagebreak\smallskip")
    if notes:
        made += [r"\begin{minipage}{\wd0}", r"\usebox0\par\smallskip\footnotesize\raggedright"]
        made += [notes, r"\end{minipage}"]
    else:
        made.append(r"\usebox0")
    return Piece("\n".join([*made, r"\end{center}"]), lines + other_lines)


def packed(items: Sequence[_T], lines: Sequence[float], room: float) -> list[list[_T]]:
    """Deal `items`, which take so many `lines` each, onto pages in their order."""
    pages: list[list[_T]] = [[]]
    used = 0.0
    for item, own in zip(items, lines, strict=True):
        if pages[-1] and used + own > room:
            pages.append([])
            used = 0.0
        pages[-1].append(item)
        used += own
    return pages


def document_part(pieces: Sequence[Piece], caption: str | None, label: str | None) -> str:
    """Join the pieces: as they are, or with a `caption` in as many floats as they need."""
    if caption is None:
        return with_header("\n\n".join(piece.latex for piece in pieces))
    head = f"\\caption{{{paragraph(caption)}}}"
    if label:
        head += f"\\label{{{label}}}"
    floats = []
    for page in packed(pieces, [piece.lines for piece in pieces], PAGE_LINES):
        body = "\n\n".join(piece.latex for piece in page)
        floats.append(f"\\begin{{table}}[htbp]\n{head}\n{body}\n\\end{{table}}")
        head = r"\centerline{\tablename~\thetable{} (continued)}"
    return with_header("\n".join(floats))


def with_header(latex: str) -> str:
    return "\n".join([r"% Needs \usepackage{booktabs}", *stand_ins(latex), latex])


def read_caption(caption: str | None, label: str | None, title: str) -> str | None:
    """Check both, and return the caption. A label needs one, so `title` stands in."""
    for name, value in (("caption", caption), ("label", label)):
        if not isinstance(value, str | None):
            raise TypeError(f"{name} must be text, not {value!r}.")
    if label and re.search(r"[^ -~\w]|[\\{}%#~]", label):
        raise ValueError(
            f"label={label!r} has characters that LaTeX cannot take in a label. Keep to letters, "
            'digits and plain punctuation, as in "tab:wages".'
        )
    return title if caption is None and label else caption


def text_piece(text: str) -> Piece:
    return Piece(f"{{\\raggedright {paragraph(text)}\\par}}\\smallskip", note_lines(text))
