"""Every model's long operations have a bar, which ends at its total and holds any inner work."""

import io
import sys
from dataclasses import dataclass

import pytest
import tqdm

from tests.contract.models import DATA, MODELS, Q, Refusal, built, outcome

FEW = DATA[DATA.year < 4]


@dataclass
class Bar:
    """Stands in for tqdm's."""

    total: int | None
    label: str
    opened: list
    done: int = 0
    is_open: bool = False

    def __enter__(self):
        assert not any(each.is_open for each in self.opened), "two bars at once"
        self.is_open = True
        self.opened.append(self)
        return self

    def __exit__(self, *error):
        self.is_open = False

    def set_postfix_str(self, text, refresh):
        pass

    def update(self, done):
        self.done += done


@pytest.fixture
def bars(monkeypatch):
    opened = []

    def watch():
        screen = io.StringIO()
        screen.isatty = lambda: True
        monkeypatch.setattr(sys, "stderr", screen)
        monkeypatch.setattr(tqdm, "tqdm", lambda total, desc, **_: Bar(total, desc, opened))
        return opened

    return watch


def influence(name, **options):
    return MODELS[name].fit(FEW).get_influence(**options)


# What the bar's label starts with, its total, and the call.
OPERATIONS = {
    "process": (
        "Quantiles",
        2,
        lambda name: built(name).fit_process([0.5, Q], **MODELS[name].fit_options),
    ),
    "bootstrap": ("Bootstrap", 6, lambda name: MODELS[name].fit(FEW, covariance="bootstrap")),
    "cases": ("Deleting cases", len(FEW), lambda name: influence(name).dfbeta),
    "groups": ("Deleting groups", 8, lambda name: influence(name, groups="firm").dfbeta),
    "envelope": ("Envelope", 3, lambda name: influence(name).qq_data(refit=True, reps=3, rng=0)),
    "contamination": ("Moving", 2, lambda name: influence(name).contamination(100, [1, 2])),
    "check": (
        "Simulating",
        19,
        lambda name: MODELS[name].fit(FEW).check_fit(reps=19, rng=0).pvalue,
    ),
    "overturn": (
        "Refits to overturn",
        None,
        lambda name: influence(name).overturn("z", target="sign", max_cases=1).count,
    ),
}
REFUSED = {
    "count": {"envelope", "contamination"},
    "censored": {"contamination"},
    "absorbed": {"contamination"},
    "calibration": {"envelope", "contamination"},
    **{name: {"contamination"} for name in MODELS if name.startswith("nonlinear")},
    **{name: {"envelope", "contamination"} for name, model in MODELS.items() if model.groups},
}


def assert_complete(opened, label, total):
    ours = [bar for bar in opened if bar.label.startswith(label)]
    assert [bar.total for bar in ours] == [total]
    assert ours[0].done > 0
    for bar in opened:
        assert bar.total in (None, bar.done), bar.label


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("name", [name for name in MODELS if name != "dask"])
def test_long_operations_report_up_to_their_total(bars, name, operation):
    (label, total, call), opened = OPERATIONS[operation], bars()
    if operation == "cases" and MODELS[name].groups:  # its own units are deleted
        label, total, _ = OPERATIONS["groups"]
    refused = isinstance(outcome(lambda: call(name)), Refusal)
    assert refused == (operation in REFUSED.get(name, ()))
    if not refused:
        assert_complete(opened, label, total)


@pytest.mark.parametrize(
    ("name", "label", "total", "call"),
    [
        ("censored", "Searching", None, lambda model: model.fit(Q)),
        ("count", "Jitters", 4, lambda model: model.fit(Q, reps=4, rng=0)),
        ("plain", "Deleting cases", 2 * len(DATA), lambda model: model.fit_interval()),
        ("plain", "Drawing", 6, lambda model: model.fit(Q).get_influence().plot_diagnostics()),
        ("plain", "Joint", 1, lambda model: model.fit_process([0.5, Q]).cov_params()),
        ("plain", "Testing", 1, lambda model: model.fit_process([0.5, Q]).test_equal_slopes()),
        ("plain", "Lasso rounds", None, lambda model: model.fit_regularized(alpha=0.1)),
        (
            "plain",
            "Lasso path",
            6,
            lambda model: model.fit_regularized_path(alphas=[1, 0.01], cv=2, rng=0),
        ),
    ],
)
def test_a_models_own_fits_do_too(bars, name, label, total, call):
    opened = bars()
    call(built(name))
    assert_complete(opened, label, total)


def test_the_passes_over_dask_data_do_too(bars):
    opened = bars()
    outcome(lambda: MODELS["dask"].build(DATA).fit_process([0.5, Q]))
    assert_complete(opened, "Quantiles", 2)
