"""Any text as LaTeX that prints it, under pdflatex and without packages."""

from __future__ import annotations

import re
import unicodedata

_BREAK = "\N{ZERO WIDTH SPACE}"
_LONGEST_WORD = 24  # small letters; a longer one may be broken, so that it stays inside a note

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITAL_GREEK = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
)
_MATH = {
    chr(first + i): name if len(name) == 1 else f"\\{name}"
    for first, names in ((0x3B1, _GREEK), (0x391, _CAPITAL_GREEK))
    for i, name in enumerate(names.split())
} | {
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{PRIME}": "'",
    "\N{INCREMENT}": r"\Delta",
    "±": r"\pm",
    "÷": r"\div",
    "·": r"\cdot",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "√": r"\surd",
    "→": r"\rightarrow",
    "°": r"^\circ",
}
_TEXT = (
    {special: "\\" + special for special in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "\N{LEFT SINGLE QUOTATION MARK}": "`",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{LEFT DOUBLE QUOTATION MARK}": "``",
        "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
        "\N{EN DASH}": "--",
        "\N{EM DASH}": "---",
        _BREAK: r"\allowbreak{}",
    }
    | {
        letter: f"\\{name}{{}}"
        for letter, name in zip(
            "ßæÆœŒøØłŁ\N{LATIN SMALL LETTER DOTLESS I}£",
            ["ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L", "i", "pounds"],
            strict=True,
        )
    }
)
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING DOT BELOW}": "d",
    "\N{COMBINING CEDILLA}": "c",
    "\N{COMBINING OGONEK}": "k",
}
_BELOW = ("d", "c", "k")
_MATH_ACCENTS = {"'": "acute", "^": "hat", "~": "tilde", "=": "bar", ".": "dot", '"': "ddot"}
_ONLY_IN_T1 = set(
    "ðÐþÞđĐŋŊ«»\u2039\u203a\u201a„\N{COMBINING OGONEK}"
)  # an error in LaTeX's default
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
_OPENS = r"(?<![^\s(\[{=,:<>])"  # at the start, or after a space, a bracket or the like


def typeset(text: str) -> str:
    """Turn a typewriter's minus signs and quotes into a printer's, and line ends into spaces."""
    text = re.sub(r"[\s\x00-\x1f\x7f]", " ", text)
    text = re.sub(_OPENS + r"-(?=\.?\d|inf\b)", "\N{MINUS SIGN}", text)
    text = re.sub(r"(?<=\de)-(?=\d)", "\N{MINUS SIGN}", text)
    text = re.sub(_OPENS + "'", "\N{LEFT SINGLE QUOTATION MARK}", text)
    text = re.sub(_OPENS + '"', "\N{LEFT DOUBLE QUOTATION MARK}", text)
    return text.replace('"', "\N{RIGHT DOUBLE QUOTATION MARK}")


def escape(text: str) -> str:
    """Return LaTeX for one line or cell."""
    letters: list[str] = []  # each with its accents
    for char in unicodedata.normalize("NFC", typeset(text)):
        if letters and unicodedata.combining(char):
            letters[-1] += char
        else:
            letters.append(char)
    escaped = ""
    for piece in map(_letter, letters):
        # TeX would join -- into a dash, and likewise quotes, commas and dollars.
        joins = escaped[-1:] + piece[:1] in ("--", "''", "``", ",,", "?`", "!`", "$$")
        escaped += "{}" + piece if joins else piece
    # The \\ that ends the row before would take either for its option.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def _letter(letter: str) -> str:
    if letter in _MATH:
        return f"${_MATH[letter]}$"
    if letter in _TEXT or letter.isascii():
        return _TEXT.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    plain = unicodedata.normalize("NFKC", letter)
    if marks and set(marks) <= set(_ACCENTS):
        escaped = _accented(base, [_ACCENTS[mark] for mark in marks])
    elif plain != letter and "\N{FRACTION SLASH}" not in plain:  # 1½ must not become 11/2
        escaped = "".join(map(_letter, plain))
        script = _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0])
        return escaped if script is None else f"\\{script}{{{escaped}}}"
    else:
        escaped = letter
    in_t1 = _ONLY_IN_T1.intersection([base, *marks])
    return f"{{\\fontencoding{{T1}}\\selectfont {escaped}}}" if in_t1 else escaped


def _accented(base: str, accents: list[str]) -> str:
    above = [accent for accent in accents if accent not in _BELOW]
    if base in _MATH and len(accents) == 1 and accents[0] in _MATH_ACCENTS:
        return f"$\\{_MATH_ACCENTS[accents[0]]}{{{_MATH[base]}}}$"
    escaped = r"\i" if base == "i" and above else _letter(base)
    # TeX can put an accent above a bare letter only, but below anything.
    for accent in [*above, *(accent for accent in accents if accent in _BELOW)]:
        escaped = f"\\{accent}{{{escaped}}}"
    return escaped


def stand_ins(latex: str) -> list[str]:
    """Return lines that keep pdflatex from stopping at characters for which it has no font.

    They print as [?]. A document or an engine that knows them is not affected.
    """
    return [
        f"\\expandafter\\providecommand\\csname u8:\\detokenize{{{char}}}\\endcsname{{[?]}}%"
        for char in sorted(set(latex))
        if not char.isascii()
    ]


def length(text: str) -> float:
    """Estimate the printed length, in small letters or digits."""
    return sum(
        2.0 if char in "MW" or char > "\u03ff" else 1.5 if char.isupper() or char == "m" else 1.0
        for char in text
    )


def _pieces(text: str, most: int) -> list[str]:
    """Cut text where a line may end: at spaces, and inside words longer than `most`."""
    found = []
    for word in re.findall(r"\S+ *", typeset(text)):
        if length(word.rstrip()) <= most:
            found.append(word)
            continue
        for part in re.split(r"(?<=[_:/])(?=\S)|(?<=\S)(?=[(\[])", word):
            found += [part] if length(part.rstrip()) <= most else re.findall(r"\S{1,4} *", part)
    return found


def wrap(text: str, most: int) -> list[str]:
    """Break a name into lines whose `length` is at most `most`. They are still to be escaped."""
    lines = [""]
    for piece in _pieces(text, most):
        if lines[-1] and length(lines[-1] + piece.rstrip()) > most:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def paragraph(text: str) -> str:
    """Return LaTeX for running text."""
    joined = _BREAK.join(_pieces(text, _LONGEST_WORD))
    return escape(joined.replace(" " + _BREAK, " "))
