import pickle
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

import aldqr
from aldqr._reports.tables.latex import at_the_point
from aldqr._reports.tables.latex_text import escape, paragraph, wrap
from tests.contract.models import DATA, MODELS, built

QS = [0.25, 0.5, 0.75]
CODE = re.compile(r"\w\(\)|\w=|\\_|NaN|QuantReg|\bnid\b|hsheather|\{columns\}|\{by\}")
ADVICE = re.compile(r"\b(Use|Choose|Merge|Add|Leave|Give|Build|See|Taking|do not test)\b")
AWKWARD = [
    "a_b % $x$ & #1",
    "^ ~ \\emph{x} < > |",
    "[0, 5) -- \"q\" 'r' `s`",
    "*star",
    "Müller Łódź ąę ð ș ệ ī",
    "β̂ Δ µg/m³ CO₂ ≥ 5 °C € ½",
    "体重 доход",
    "W" * 70,
]


def quietly(call, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call(*args, **options)


def rows(latex):
    """Read a table back: each row's name, and its cells as they are printed."""
    found = []
    for line in latex.splitlines():
        if line.endswith(r"\\"):
            line = re.sub(r"\\multicolumn\{\d+\}\{c\}\{(.*?)\}(?= &| \\\\)", r"\1", line)
            name, *cells = line.removesuffix(r" \\").split(" & ")
            found.append((name, [re.sub(r"[&$^{}]", "", cell) for cell in cells]))
    return found


def notes(latex):
    return " ".join(latex.partition(r"\textit{Notes:}")[2].partition(r"\end{minipage}")[0].split())


@pytest.fixture
def process(frame):
    return aldqr.quantreg("y ~ x + z", frame).fit_process(
        QS, cov_type="cluster", cov_kwds={"groups": "school"}
    )


def test_one_tabular_holds_the_estimates_errors_and_statistics(process):
    latex = process.summary(digits=3, stars=True).as_latex()
    assert latex.count(r"\begin{tabular}") == 1
    assert r"\begin{table}" not in latex
    table = rows(latex)
    assert table[1] == ("", ["0.25", "0.50", "0.75"])
    for j, name in enumerate(process.params):
        stars = ["*" * sum(p < level for level in (0.1, 0.05, 0.01)) for p in process.pvalues[name]]
        estimates = [f"{b:.3f}{mark}" for b, mark in zip(process.params[name], stars, strict=True)]
        assert table[2 + 2 * j] == (name, estimates)
        assert table[3 + 2 * j] == ("", [f"({se:.3f})" for se in process.bse[name]])
    assert [cells for _, cells in table[8:]] == [
        ["121"] * 3,
        ["40"] * 3,
        [f"{res.prsquared:.3f}" for res in process],
        [f"{res.scale:.3f}" for res in process],
    ]
    assert re.search(r" & \$-\$\d&\.\d{3}\$\^\{\*\*\*\}\$ ", latex)
    assert "Standard errors, in parentheses, are clustered by school (40 clusters)." in latex
    assert "$^{*}p<0.10$, $^{**}p<0.05$, $^{***}p<0.01$" in latex
    assert "p<" not in process.summary().as_latex()


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("-12.50**", ("$-$12", ".50$^{**}$")),
        ("(0.031)", ("(0", ".031)")),
        ("-7", ("$-$7", "")),
        ("(1.2e-05)", ("(1", r".2${}\times10^{-5}$)")),
        ("3e+12*", ("3", r"${}\times10^{12}$\,$^{*}$")),
        ("3 cases", None),
    ],
)
def test_numbers_part_at_the_point(text, parts):
    assert at_the_point(text) == parts


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("[0, 5)", "{}[0, 5)"),
        ("*new", "{}*new"),
        ("18-24 (-5, 0] a--b", "18-24 ($-$5, 0] a-{}-b"),
        ('Q("x") men\'s', "Q(``x'') men's"),
        ("Café Łoś", r"Caf\'{e} \L{}o\'{s}"),
        ("e\N{COMBINING ACUTE ACCENT}\n", r"\'{e} "),
        ("Δβ µg/m³", r"$\Delta${}$\beta$ $\mu$g/m\textsuperscript{3}"),
        ("ą", r"{\fontencoding{T1}\selectfont \k{a}}"),
    ],
)
def test_text_stays_text(text, latex):
    assert escape(text) == latex


@pytest.mark.parametrize("name", [*AWKWARD, "C(sex, Treatment('m'))[T.f]:standardize(lean_mass)"])
def test_breaking_a_name_loses_nothing(name):
    lines = wrap(name, 12)
    assert max(map(len, lines)) <= 12
    assert "".join(lines).replace(" ", "") == "".join(wrap(name, 100)).replace(" ", "")
    assert paragraph(name).replace(r"\allowbreak{}", "") == escape(name)


def test_rows_can_be_chosen_ordered_and_renamed(frame):
    summary = aldqr.quantreg("y ~ x", frame, absorb="school").fit_process([0.5]).summary()

    def foot(**options):
        return [name for name, _ in rows(summary.as_latex(**options))[4:]]

    assert foot()[:3] == ["school fixed effects", "Observations", "Clusters"]
    assert foot(stats=["clusters", "nobs"]) == ["Clusters", "Observations"]
    assert foot(stats=[]) == []
    rename = {"y": "test score", "school": "School", "Observations": "N"}
    assert foot(stats=["absorbed", "nobs"], rename=rename) == ["School fixed effects", "N"]
    text = notes(summary.as_latex(rename=rename))
    assert (
        "variable is test score. Standard errors, in parentheses, are clustered by School" in text
    )
    assert "school" not in text


def test_clusters_without_a_name_are_not_taken_for_the_absorbed_factor(frame):
    model = aldqr.quantreg("y ~ x", frame, absorb="school")
    process = quietly(model.fit_process, [0.5], cov_kwds={"groups": np.arange(121) // 3 % 40})
    assert "are clustered (40 clusters)" in process.summary().as_latex()


def test_caption_label_and_notes(process):
    summary = process.summary(title="Mine")
    latex = summary.as_latex(caption="5% of A&B", label="tab:a_b", add_note="Source: #1.")
    assert "\\begin{table}[htbp]\n" + r"\caption{5\% of A\&B}\label{tab:a_b}" in latex
    assert notes(latex).endswith(r"Source: \#1.")
    assert r"\caption{Mine}\label{a}" in summary.as_latex(label="a")
    assert "Notes" not in summary.as_latex(notes=False)
    assert notes(summary.as_latex(notes=False, add_note="Ours.")) == "Ours."
    bare = summary.as_latex(bare=True).splitlines()
    assert (bare[1][:15], bare[-1]) == (r"\begin{tabular}", r"\end{tabular}")
    summary.add_extra_txt(["As in statsmodels."])
    assert notes(pickle.loads(pickle.dumps(summary)).as_latex()).endswith("As in statsmodels.")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"stats": ["nob"]}, ValueError, "Did you mean 'nobs'"),
        ({"stats": False}, TypeError, r"\[\] leaves all out"),
        ({"rename": {"x": "Size"}}, ValueError, r"summary\(names="),
        ({"rename": ["y"]}, TypeError, "dict"),
        ({"label": "50%"}, ValueError, "label="),
        ({"caption": 1}, TypeError, "caption must be text"),
        ({"notes": "Mine."}, TypeError, "add_note"),
        ({"columns": 0}, ValueError, "columns"),
        ({"bare": True, "caption": "A"}, ValueError, "tabular alone"),
        ({"captoin": "A"}, TypeError, "captoin"),
    ],
)
def test_bad_options_are_refused(process, options, error, message):
    with pytest.raises(error, match=message):
        process.summary().as_latex(**options)


def test_many_quantiles_continue_in_the_same_tabular(frame):
    process = aldqr.quantreg("y ~ x", frame).fit_process(np.arange(1, 10) / 10)
    summary = process.summary(digits=3, stars=True)
    for columns, sizes in ((None, [5, 4]), (3, [3, 3, 3]), (9, [9])):
        latex = summary.as_latex(columns=columns)
        slopes = [cells for name, cells in rows(latex) if name == "x"]
        assert latex.count(r"\begin{tabular}") == 1
        assert list(map(len, slopes)) == sizes
        assert [cell for block in slopes for cell in block] == [
            f"{b:.3f}***" for b in process.params.x
        ]


def test_a_table_longer_than_a_page_is_continued(frame):
    process = quietly(aldqr.quantreg("y ~ x + C(school)", frame).fit_process, QS)
    latex = process.summary().as_latex(caption="Long")
    assert latex.count(r"\begin{table}") == 1 + latex.count("(continued)") > 1
    assert latex.count("Notes:") == latex.count(r"\caption") == 1
    schools = [f"school: {school}" for school in sorted(set(frame.school))[1:]]
    assert [name for name, _ in rows(latex) if name][:-3] == ["Intercept", *schools, "x"]


DOUBTS = {  # a formula, options of the model and of the fit, and what the reader must learn
    "not the ALD": ("I(z**5) ~ x", {}, {}, "do not follow the asymmetric Laplace"),
    "ties": ("I(y // 4) ~ g", {}, {"cov_type": "nid"}, "so standard errors are unreliable"),
    "ties, by default": ("I(y // 9) ~ 1", {}, {}, "tied on the fit"),
    "a floor": ("I(y.clip(lower=9)) ~ z", {}, {"cov_type": "nid"}, "has a floor"),
    "thin tail": ("y ~ x", {}, {"qs": [0.02, 0.5]}, "At the 0.02 quantile, too few observations"),
    "one row": ("y ~ x + rare", {}, {"cov_type": "nid"}, "errors of rare are undefined"),
    "one case": ("y ~ far", {}, {"cov_type": "nid"}, "One observation carries the estimate of far"),
    "nested": (
        "y ~ x + g",
        {},
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
        "Single clusters determine Intercept, g: b and g: c",
    ),
    "few clusters": (
        "y ~ x + z + w",
        {},
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": False},
        "There are only 3 clusters for 4 coefficients",
    ),
    "lost level": (
        "y ~ x + rare",
        {},
        {"cov_type": "bootstrap", "cov_kwds": {"reps": 20, "rng": 0}},
        "of 20 resamples lost a rare factor level",
    ),
    "short panel": ("y ~ x", {"absorb": "school"}, {}, "Slopes are then biased"),
    "perfect": ("I(2 * x) ~ x", {}, {"cov_type": "robust"}, "passes through every observation"),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_stays_and_its_advice_goes(frame, doubt):
    formula, given, options, finding = DOUBTS[doubt]
    frame["rare"] = 1.0 * (frame.index == "r5")
    frame["far"] = frame.x + 500 * frame.rare
    model = aldqr.quantreg(formula, frame, **given)
    text = notes(quietly(model.fit_process, **{"qs": [0.5]} | options).summary().as_latex())
    text = text.partition("Standard errors, in parentheses,")[2]
    assert finding in text
    assert not CODE.search(text)
    assert not ADVICE.search(text)


def test_doubts_follow_the_coefficients_that_are_shown(frame):
    model = aldqr.quantreg("y ~ x + rare", frame.assign(rare=1.0 * (frame.index == "r5")))
    process = quietly(model.fit_process, [0.5], cov_type="nid")
    latex = process.summary(names={"rare": "Rare case"}).as_latex()
    assert "errors of Rare case are undefined" in latex
    assert ("", ["(---)"]) in rows(latex)
    assert "A dash marks" in latex
    assert not re.search("undefined|dash", process.summary(terms="x").as_latex())


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_a_table_also_without_its_data(name):
    weighting = "none" if name == "dask" else "freq_weights"
    process = quietly(built(name, weighting).fit_process, [0.5, 0.7], **MODELS[name].fit_options)
    latex = process.summary().as_latex()
    count = len(DATA) if name == "dask" else DATA.copies.sum()
    assert ("Observations", [str(count)] * 2) in rows(latex)
    assert not CODE.search(notes(latex))
    assert not ADVICE.search(notes(latex))
    quietly(process.remove_data)
    slim = pickle.loads(pickle.dumps(process)).summary().as_latex()
    assert slim == latex.replace(" by firm", "")


def test_figures_that_differ_become_a_range(frame):
    model = aldqr.CensoredQuantReg.from_formula("y ~ x", frame.assign(y=frame.y.clip(5)), lower=5)
    process = quietly(model.fit_process, [0.3, 0.8])
    inside = [int((res.predict(which="latent") > 5 + 1e-9).sum()) for res in process]
    assert "Only the {} to {} fitted inside".format(*inside) in process.summary().as_latex()


def reports(model, term):
    res = quietly(model.fit, 0.7, cov_type="nid")
    influence = res.get_influence()
    overturned = quietly(influence.overturn, term, max_cases=1)
    return [res.summary(), res.summary2(), influence.summary(), overturned.summary()]


def test_other_reports_have_true_minus_signs(frame):
    frame.loc["r0", ["y", "z"]] = -100, 9
    summaries = reports(aldqr.quantreg("y ~ x + z", frame[:40]), "z")
    for latex in [each.as_latex() for each in summaries]:
        assert "$-$" in latex
        assert not re.search(r"(?<![\w{])-\d", latex)
    assert "$-$" in summaries[0].tables[1].as_latex_tabular()
    assert r"\label{tab:x}" in summaries[1].as_latex("tab:x")


@pytest.mark.thorough
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize("page", ["10pt", "12pt"])
def test_it_compiles_and_stays_on_the_page(frame, tmp_path, page):
    X = np.random.default_rng(0).normal(size=(len(frame), len(AWKWARD)))
    X = pd.DataFrame(X * np.logspace(-9, 9, len(AWKWARD)), frame.index, AWKWARD)
    awkward = aldqr.ALDQuantReg(frame.y.rename("y_1 %"), X)
    models = [awkward, aldqr.quantreg("y ~ x + C(school)", frame)]
    summaries = reports(awkward, AWKWARD[0])
    for model in models:
        summaries += [quietly(model.fit).summary(), quietly(model.fit).summary2()]
        for qs in (QS, np.arange(1, 10) / 10):
            summaries.append(quietly(model.fit_process, qs, cov_type="nid").summary(stars=True))
    parts = [each.as_latex() for each in summaries]
    parts += [summaries[-1].as_latex(caption=" ".join(AWKWARD[:-1]), label="tab:größe_体")]
    head = rf"\documentclass[{page}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    source = "\n\\clearpage\n".join([head, *parts, r"\end{document}"])
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300, check=False)
    log = (tmp_path / "paper.log").read_text(errors="replace")
    assert run.returncode == 0, log[-2000:]
    assert not re.findall("Overfull.*|Float too large.*|Missing character.*", log)


@pytest.mark.parametrize("label", ["tab:größe", 1])
def test_the_second_layout_takes_any_label_that_latex_does(process, label):
    assert f"\\label{{{label}}}" in process[0.5].summary2().as_latex(label)


def test_a_paper_names_coefficients_without_the_formulas_code(frame):
    data = frame.assign(since=np.arange(len(frame)) % 3 - 2.0)
    process = quietly(aldqr.quantreg("y ~ C(since, Treatment(-1)) + x:z", data).fit_process, QS)
    summary = process.summary()
    names = [name for name, _ in rows(summary.as_latex(stats=[])) if name]
    assert names == ["Intercept", "since: $-$2", "since: 0", r"x $\times$ z"]
    assert "C(since, Treatment(-1))[T.-2.0]" in str(summary)
