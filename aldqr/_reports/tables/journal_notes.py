"""The notes under a paper's table: what its reader needs, and nothing about code."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aldqr._base.options import counted
from aldqr._core.fitted import Fitted, FittedProcess
from aldqr._inference.covariance import Doubt
from aldqr._inference.doubts import thin_tail

from .fit import FEW_DF, assumption, fewest_df, misfit, worst_misfit

FIGURE = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z]|\w+\(\))")
_MOST_NAMED = 6
_COLUMNS = "{columns}"
_BY = "{by}"
_CURVE = "The curve is "

# Saved results hold each doubt as one text: the finding, and then what to do. So the two are told
# apart here, by how advice begins or by the code in it.
_ADVICE = re.compile(
    r"^(Add|Build|Check|Choose|Cluster|Drop|Fit|Give|Leave|Merge|Pass|See|Taking|Try|Use"
    r"|Write|Get data|More cases on|Only data|If it is|If the bound is|They look like|But if)\b"
    r"|\w\(\)|[a-z]{2}=|QuantReg"
)
_REWORDED = {
    r"\b(?:nid|iid|robust|sandwich|cluster|HAC) (standard errors)": r"\1",
    r"undefined \(NaN\) for \{columns\}": "unreliable. They are undefined for {columns}",
    r" \(NaN\)|; do not test them|; check the formula": "",
    r"are NaN": "cannot be estimated",
    r"^groups has only": "There are only",
    r"replicate_weights": "replicate weights",
    r"rows in an average level of .*, too few \(under (\d+)\)": (
        r"observations to a fixed effect on average, fewer than \1"
    ),
    r"the intervals do not": "the standard errors do not",
    r" \* ": " \N{MULTIPLICATION SIGN} ",
    r"\bcase(?=s?\b)": "observation",
}
_SPELT_OUT = {
    "hsheather": "Hall\N{EN DASH}Sheather",
    "bofinger": "Bofinger",
    "chamberlain": "Chamberlain",
    "Hendricks-Koenker": "Hendricks\N{EN DASH}Koenker",
    "biw kernel": "biweight kernel",
    "cos kernel": "cosine kernel",
    "epa kernel": "Epanechnikov kernel",
    "gau kernel": "Gaussian kernel",
    "par kernel": "Parzen kernel",
    ", as QuantReg's do": "",
    " (ALD)": "",
}


@dataclass(frozen=True)
class Notes:
    """They hold no data, and leave room for the names that the user gives to variables."""

    response: str
    clusters: Sequence[str]  # the variables that define them, if these have names
    errors: str  # what the standard errors rest on
    cautions: Sequence[str]

    def sentences(self, rename: Mapping[str, str]) -> list[str]:
        names = series([rename.get(name, name) for name in self.clusters])
        return [
            f"The dependent variable is {rename.get(self.response, self.response).rstrip('.')}.",
            self.errors.replace(_BY, f" by {names}" if names else ""),
            *self.cautions,
        ]


def journal_notes(
    process: FittedProcess, response: str, shown: Mapping[int, str], crossed: int
) -> Notes:
    """`shown` has the table's name for each of its coefficients. Doubts of others are left out."""
    first = process.each[0]
    cautions = (
        ["Observations are weighted."] if first.estimator.schema.weighting == "weights" else []
    )
    cautions += _few_df(process, shown)
    cautions += _across(process.qs, [_findings(fitted, shown) for fitted in process.each], shown)
    cautions += _misfit(process, shown)
    if first.estimator.is_minimum_norm:
        cautions.append("Some predictors are collinear; their coefficients have minimum norm.")
    if crossed:
        cautions.append(f"The fitted quantiles cross at {counted(crossed, 'observation')}.")
    return Notes(response, _cluster_names(first), _errors(first), cautions)


def series(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def for_readers(text: str) -> list[str]:
    """Return the sentences of a doubt or a remark that come before its advice, without Python."""
    if text.startswith(_CURVE):  # all the rest is the user's
        return [text.replace(" * ", " \N{MULTIPLICATION SIGN} ")]
    first, *rest = _SENTENCE_END.split(text)
    kept = [first]
    for sentence in rest:
        if _ADVICE.search(sentence):
            break
        kept.append(sentence)
    # Quoted names are the user's, so only what lies between them is reworded.
    parts = re.split(r"((?<!\w)'[^']*'(?!\w))", " ".join(kept))
    for pattern, plain in _REWORDED.items():
        parts[::2] = [re.sub(pattern, plain, part) for part in parts[::2]]
    return _SENTENCE_END.split("".join(parts))


def _cluster_names(fitted: Fitted) -> list[str]:
    given = fitted.options.names.get("groups")
    estimator, codes = fitted.estimator, fitted.options.groups
    if given is None and codes is not None and estimator.data is not None:
        own = estimator.default_groups
        given = own.levels.name if own is not None and np.array_equal(own.codes, codes) else None
    names = given if isinstance(given, list | tuple) else [given]
    return list(map(str, names)) if all(isinstance(name, str) for name in names) else []


def _errors(fitted: Fitted) -> str:
    kind, settings, how = fitted.options.kind, fitted.options.settings, None
    if settings.get("two_way"):
        how = f"are two-way clustered{_BY} (at least {{n_groups:,}} clusters each way)"
    elif kind.needs_groups and "n_groups" in settings:
        how = f"are clustered{_BY} ({{n_groups:,}} clusters)"
    elif kind.is_random:
        how = "come from {reps:,} bootstrap resamples"
        how += f", clustered{_BY} ({{n_groups:,}} clusters)" if "n_groups" in settings else ""
    text = assumption(fitted, how and how.replace(_BY, "{" + _BY + "}"))
    for short, spelt in _SPELT_OUT.items():
        text = text.replace(short, spelt)
    text = re.sub(r"\bcases\b", "observations", text)
    return text.replace("Standard errors", "Standard errors, in parentheses,", 1)


def _few_df(process: FittedProcess, shown: Mapping[int, str]) -> list[str]:
    hidden = ~np.isin(np.arange(process.params.shape[1]), list(shown))
    fewest = min(fewest_df(each, np.where(hidden, np.inf, each.df_params)) for each in process.each)
    if fewest >= FEW_DF:
        return []
    if process.each[0].use_t:
        return [f"Tests use Student's t, with as few as {fewest:.1f} degrees of freedom."]
    return [
        f"Some estimates have as few as {fewest:.1f} degrees of freedom, so normal tests overstate "
        "their significance."
    ]


@dataclass(frozen=True)
class _Finding:
    text: str  # with a place for the names
    columns: tuple[int, ...]  # of those shown, the coefficients that it names


def _findings(fitted: Fitted, shown: Mapping[int, str]) -> list[_Finding]:
    fit, off, widened = fitted.fit, fitted.misfit, fitted.covariance.notably_widened
    doubts = [Doubt(remark) for remark in fitted.estimator.remarks(fit)]
    if off is not None and off.ties:
        doubts.append(Doubt("Many cases are tied on the fit, so standard errors are unreliable."))
    why = fitted.estimator.why_widened([fit])
    if widened is not None and why is not None:
        doubts.append(Doubt(f"Standard errors are raised to allow for {why}."))
    elif widened is not None:
        doubts.append(
            Doubt(
                "Standard errors come from the loss around the fit, which the usual estimate of "
                "the density misjudges."
            )
        )
    thin = thin_tail(int(fitted.estimator.nobs), fit.q)
    doubts += [*fitted.covariance.doubts, *([] if thin is None else [thin])]
    if not fit.converged:
        doubts.append(Doubt("The estimates are not verified to be optimal."))
    if not fit.unique:
        doubts.append(Doubt("The estimates are not unique: others fit equally well."))
    found = dict.fromkeys(_finding(doubt, shown) for doubt in doubts)
    return [each for each in found if each.text]


def _finding(doubt: Doubt, shown: Mapping[int, str]) -> _Finding:
    sentences, marked = for_readers(doubt.text), doubt.columns
    columns = () if marked is None else tuple(j for j in shown if marked[j])
    about = [i for i, sentence in enumerate(sentences) if _COLUMNS in sentence]
    if about and not columns:
        sentences = sentences[: about[0]]
    return _Finding(" ".join(sentences), columns)


def _named(findings: Collection[_Finding], shown: Mapping[int, str]) -> str:
    names = [name for j, name in shown.items() if any(j in each.columns for each in findings)]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} others"]
    alike = len({each.columns for each in findings}) == 1
    return series(names) if alike else f"one or more of {series(names)}"


def _across(
    qs: Sequence[float], findings: Sequence[Sequence[_Finding]], shown: Mapping[int, str]
) -> list[str]:
    """Tell each finding once, with its quantiles. Figures that differ among them become ranges."""
    kinds: dict[str, dict[float, list[_Finding]]] = {}
    for q, own in zip(qs, findings, strict=True):
        for each in own:
            kinds.setdefault(FIGURE.sub("#", each.text), {}).setdefault(q, []).append(each)
    found = []
    for by_q in kinds.values():
        alike = [each for own in by_q.values() for each in own]
        sentences = zip(*(_SENTENCE_END.split(each.text) for each in alike), strict=True)
        text = " ".join(map(_with_ranges, sentences))
        if len(by_q) < len(qs):
            text = f"{_at(by_q, qs)}, {text[0].lower()}{text[1:]}"
        found.append(text.replace(_COLUMNS, _named(alike, shown)))
    return found


def _with_ranges(texts: Sequence[str]) -> str:
    figures = zip(*(FIGURE.findall(text) for text in texts), strict=True)

    def span(found: re.Match[str]) -> str:
        ordered = sorted(next(figures), key=lambda figure: float(figure.replace(",", "")))
        if ordered[0] == ordered[-1] or found.string[: found.start()].lower().endswith("up to "):
            return ordered[-1]
        return f"{ordered[0]} to {ordered[-1]}"

    text = FIGURE.sub(span, texts[0])
    return text if text in texts else f"{text.removesuffix('.')}, depending on the quantile."


def _at(some: Collection[float], qs: Sequence[float]) -> str:
    """Name `some` of the quantiles, or the others if these are far fewer."""
    others = [q for q in qs if q not in some]
    lead, named = ("Except at", others) if 2 * len(others) < len(some) else ("At", some)
    listed = series([f"{q:g}" for q in named])
    return f"{lead} the {listed} quantile{'s' if len(named) > 1 else ''}"


def _misfit(process: FittedProcess, shown: Mapping[int, str]) -> list[str]:
    off = {}
    for fitted in process.each:
        if fitted.misfit is not None and not fitted.misfit.ties:
            factors = fitted.misfit.factors
            factors = factors if len(factors) == 1 else factors[list(shown)]
            if not np.isnan(factors).all():
                off[fitted.fit.q] = factors
    if not off:
        return []
    worst = worst_misfit(off.values())
    lead = "The" if len(off) == len(process.each) else f"{_at(off, process.qs)}, the"
    return [
        f"{lead} residuals do not follow the asymmetric Laplace distribution: at worst, the "
        f"standard errors are {misfit(worst, list(shown.values()))}."
    ]
