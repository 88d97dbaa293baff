"""The sweep's absorbed, weighted, censored and count fits, each on columns that suit it."""

import pickle
from collections import Counter
from functools import partial

import numpy as np

import aldqr

from . import harness, public_data
from .censored_search import ROUNDING, shortfall
from .sweep_log import Log, share

KINDS = ("absorbed", "weighted", "censored", "counts")
MOST_ROWS, MOST_LEVELS = 1_500, 150  # the latter of a second factor, or of dummies


def differ(one, other):
    """Tell whether coefficients or errors are further apart than rounding explains."""
    natural = np.abs(one.model.endog).max() / np.maximum(np.abs(one.model.exog).max(axis=0), 1e-99)
    unit = 1e-4 * np.nan_to_num(one.bse) + 1e-10 * natural
    pairs = (one.params, other.params), (one.bse, other.bse)
    return not all(np.isclose(a, b, rtol=1e-6, atol=unit, equal_nan=True).all() for a, b in pairs)


def check(log, kind, case, data, build, frequencies=True, **options):
    """Fit, use the results, and fit again to shuffled rows and to copies."""
    with log.step(kind):
        res = build(data).fit(case.q, **options)
        log.note(f"fitted {kind}")
        log.note("not converged", not res.converged, kind)
        str(res.summary()), pickle.loads(pickle.dumps(res)).predict(data)
        shuffled = build(data.sample(frac=1, random_state=case.seed)).fit(case.q, **options)
        log.note("depends on row order", differ(res, shuffled), kind)
        if frequencies and case.seed % 2:
            counted = build(data, freq_weights="_copies").fit(case.q, **options)
            repeated = build(data.loc[data.index.repeat(data["_copies"])]).fit(case.q, **options)
            log.note("unlike its twin", differ(counted, repeated), kind)
        if case.seed % 4 == 0:
            process = res.model.fit_process([case.q, case.q / 2 + 0.3], **options)
            str(process.summary()), process.cov_params()
        if case.seed % 4 == 2 and kind != "counts" and res.scale > 0:
            str(res.get_influence().summary())
        return res
    return None


def factors_of(case, data):
    """Return up to two columns outside the formula whose values repeat; else blocks of rows."""
    levels = data.drop(columns=["_copies", "_block"]).dropna(axis=1).nunique()
    found = [
        c for c in levels.index if 3 <= levels[c] <= len(data) / 3 and repr(c) not in case.formula
    ]
    found = np.random.default_rng(case.seed).permutation(found).tolist()[:2]
    if len(found) == 2 and levels[found].min() > MOST_LEVELS:
        return found[:1]
    return found or ["_block"]


def check_absorbed(log, case, data):
    factors = factors_of(case, data)
    build = partial(aldqr.quantreg, case.formula, absorb=factors)
    res = check(log, "absorbed", case, data, build)
    if res is not None and data[factors].nunique().sum() <= MOST_LEVELS:
        with log.step("dummies"):
            formula = " + ".join([case.formula, *(f"C(Q({name!r}))" for name in factors)])
            least = aldqr.quantreg(formula, data).fit(case.q).scale
            rounding = 1e-15 * np.abs(res.model.endog).max()
            log.note("unlike its twin", not res.scale <= least * (1 + 1e-9) + rounding, "dummies")


def check_weighted(log, case, data):
    """Weigh by a positive column; as a survey, take a domain of a clustered, stratified one."""
    positive = [c for c in data.select_dtypes("number") if (data[c] > 0).all()]
    weights = positive[case.seed % len(positive)]
    if case.seed % 3 == 0:
        build = partial(aldqr.quantreg, case.formula, weights=weights)
        check(log, "weighted", case, data, build, False, cov_type="nid")
    elif case.seed % 3 == 1:
        build = partial(aldqr.quantreg, case.formula)
        check(log, "weighted", case, data, build, cov_kwds={"groups": "_block"})
    else:

        def build(rows):
            domain = rows["_copies"] < 3
            return aldqr.quantreg(case.formula, rows, subset=domain, sampling_weights=weights)

        design = {"groups": "_block", "strata": factors_of(case, data)[0]}
        check(
            log,
            "weighted",
            case,
            data,
            build,
            False,
            cov_kwds=design | {"single_cluster": "center"},
        )


def check_censored(log, case, data):
    """A response that piles up at its least value is censored there; another gets a limit."""
    y, from_below = data[case.response], case.q >= 0.5
    if (y == y.min()).mean() > 0.05:
        limit = {"lower": y.min()}
    else:
        limit = {"lower": y.quantile(0.3)} if from_below else {"upper": y.quantile(0.7)}
    data = data.assign(**{case.response: y.astype(float).clip(**limit)})
    build = partial(aldqr.CensoredQuantReg.from_formula, case.formula, **limit)
    res = check(log, "censored", case, data, build)
    if res is not None and case.seed % 3 == 0:
        with log.step("longer search"):
            excess = shortfall(res.model, case.q)
            log.note("searched longer"), log.note("lower loss", excess > ROUNDING, f"{excess:.1e}")


def check_counts(log, case, data):
    numbers = data.drop(columns=["_copies", "_block"]).select_dtypes("number")
    whole = ((numbers >= 0) & (numbers % 1 == 0)).all() & (numbers.nunique() > 2)
    found = [c for c in whole.index[whole] if c == case.response or repr(c) not in case.formula]
    if found:
        formula = f"Q({found[case.seed % len(found)]!r}) ~ {case.formula.split(' ~ ', 1)[1]}"
        build = partial(aldqr.CountQuantReg.from_formula, formula)
        check(log, "counts", case, data, build, reps=5, rng=case.seed)


def visit(package, item, draw):
    case = public_data.generate(package, item, draw)
    if case is None:
        return None
    used = [column for column in case.data if repr(column) in case.formula]
    data = case.data.dropna(subset=used)[:MOST_ROWS]
    data = data.assign(_copies=1 + np.arange(len(data)) % 3, _block=np.arange(len(data)) // 7)
    log = Log(case.name)
    for each in (check_absorbed, check_weighted, check_censored, check_counts):
        each(log, case, data)
    return log


def publish(logs, save):
    total = sum((log.counts for log in logs), Counter())
    rows = [
        *([f"{kind} fits", total[f"fitted {kind}"]] for kind in KINDS),
        ["fits or later calls refused", sum(total[f"refused {kind}"] for kind in KINDS)],
        ["exceptions that are not the package's own", total["foreign exception"]],
        ["warnings that are not the package's own", total["leaked warning"]],
        ["fits that did not converge", total["not converged"]],
        ["coefficients or errors that change with the rows' order", total["depends on row order"]],
        ["fits unlike those with dummies or repeated rows", total["unlike its twin"]],
        [
            "censored fits that a far longer search improves",
            share(total["lower loss"], total["searched longer"]),
        ],
    ]
    header = [f"on {len(logs):,} data sets", "count"]
    harness.publish("sweep_models", save, harness.table(header, rows))
