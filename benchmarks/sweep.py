"""The whole interface on public data: python -m benchmarks.sweep [plain | models] [--save]"""

import pickle
import sys
from collections import Counter

import joblib
import matplotlib
import numpy as np
from scipy.optimize import linprog
from tqdm import tqdm

import aldqr

from . import harness, public_data, sweep_models
from .sweep_log import FAULTS, Log, share


def excess_loss(model, res):
    """Return the check loss over that of HiGHS's fit, less one."""
    X, y, q = model.exog, model.endog, res.q
    size, unit = np.linalg.norm(X, axis=0) + 1e-300, np.std(y) or 1.0
    left, values, right = np.linalg.svd(X / size, full_matrices=False)
    kept = values > 1e-11 * values[0]
    basis = left[:, kept]
    dual = linprog(-y / unit, A_eq=basis.T, b_eq=(1 - q) * basis.sum(axis=0), bounds=(0, 1))
    params = -unit * dual.eqlin.marginals / values[kept] @ right[kept] / size
    # Both on the user's own columns, whose products cancel if they are nearly collinear.
    fits = (X.astype(np.longdouble) @ each for each in (np.asarray(res.params), params))
    ours, theirs = (np.maximum(q * (y - fit), (q - 1) * (y - fit)).sum() for fit in fits)
    return (ours - theirs) / (theirs + 1e-4 * np.abs(y).sum())


def check_fit(log, case, model, res):
    with log.step("fit"):
        excess = excess_loss(model, res)
        log.note("excess loss", excess > 1e-9, f"{excess:.1e}")
        log.note("not converged", not res.converged)
        str(res.summary()), res.summary2().as_html(), res.summary().as_latex()
    with log.step("prediction"):
        used = case.data.loc[res.fittedvalues.index]
        loaded = pickle.loads(pickle.dumps(res))
        error = np.abs([res.predict(used), loaded.predict(used)] - res.fittedvalues.to_numpy())
        log.note("wrong prediction", not error.max() <= 1e-7 * np.abs(model.endog).max())
        res.predict(case.data), res.get_prediction(used).summary_frame()
    with log.step("lasso"):
        log.note("not converged", not model.fit_regularized(case.q, alpha=0.01).converged)


def check_errors(log, case, model, res):
    with log.step("nid") as caught:
        nid = res.get_robustcov_results("nid")
        warned = any(each.category is aldqr.InferenceWarning for each in caught)
        resampled = res.get_robustcov_results("bootstrap", reps=200, rng=case.seed)
        short = (nid.bse < resampled.bse / 3).any()
        log.note("warned", warned), log.note("short", short)
        log.note("short in silence", short and not warned)
        str(nid.summary())
    with log.step("test"):
        nid.wald_test_terms(scalar=True)
    with log.step("errors"):
        groups = np.arange(int(res.nobs)) // 3
        for kind, options in [
            ("iid", {}),
            ("robust", {}),
            ("HAC", {}),
            ("cluster", {"groups": groups}),
        ]:
            str(res.get_robustcov_results(kind, **options).summary())
        if res.scale > 0:
            res.conf_int_rank()


def check_process(log, case, model, res):
    with log.step("process"):
        process = model.fit_process([0.25, 0.5, 0.75], cov_type="nid")
        log.note("not converged", not all(each.converged for each in process))
        str(process.summary()), process.predict(rearrange=True), process.crossings()
        if case.seed % 10 == 0:
            process.plot(), process.plot_fit(case.numbers[0])
    with log.step("test"):
        process.test_equal_slopes()


def check_influence(log, case, model, res):
    if res.scale == 0:
        return
    with log.step("influence"):
        infl = res.get_influence()
        str(infl.summary()), infl.summary_frame(), infl.qq_data()
        str(infl.delete(infl.gd1.idxmax()).summary())
        if case.seed % 10 == 0:
            infl.plot_diagnostics()
        if res.nobs >= 100:
            flags = infl.flagged()
            log.note("reported")
            log.note("many flagged", len(flags) > res.nobs / 10)
            log.note("many moving", flags.cooks_d.sum() > res.nobs / 10)
    with log.step("influence"):
        planted = plant(case, res.resid.index) if res.nobs >= 100 else None
        if planted is not None:
            corrupted = aldqr.quantreg(case.formula, planted[1]).fit(case.q)
            if corrupted.scale > 0:
                log.note("planted")
                log.note("caught", planted[0] in corrupted.get_influence().flagged().index[:3])
    if case.seed % 4 == 0:
        check_findings(log, case, model, res)


def plant(case, cases):
    """Multiply one value of a predictor until it lies 20 ranges beyond the others."""
    column = case.numbers[-1]
    values = case.data.loc[cases, column].astype(float)
    if f"np.log(Q({column!r}))" in case.formula or values.nunique() < 3:
        return None
    row = np.random.default_rng(case.seed).choice(values.index[values != 0])
    data = case.data.astype({column: float})
    data.loc[row, column] = np.sign(values[row]) * (values.abs().max() + 20 * np.ptp(values))
    return row, data


def check_findings(log, case, model, res):
    term, groups = res.params.index[-1], np.arange(int(res.nobs)) // 5
    with log.step("influence"):
        str(res.get_influence(terms=term, groups=groups).summary())
    with log.step("influence across quantiles"):
        str(model.fit_process([0.25, 0.75]).get_influence().summary())
    for target in ("sign", "significance"):
        with log.step("overturn"):
            nid = res.get_robustcov_results("nid")
            found = nid.get_influence().overturn(term, target=target, max_cases=100)
            str(found.summary())
            if found.found:
                after = found.results
                changed = (after.pvalues[term] < 0.05) != (nid.pvalues[term] < 0.05)
                if target == "sign":
                    changed = after.params[term] / nid.params[term] <= 1e-10
                log.note("false overturn", not changed)


def visit(package, item, draw):
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    case = public_data.generate(package, item, draw)
    if case is None:
        return None
    log, res = Log(case.name), None
    with log.step("fit"):
        model = aldqr.quantreg(case.formula, case.data)
        res = model.fit(case.q)
    for check in (check_fit, check_errors, check_process, check_influence) if res else ():
        check(log, case, model, res)
    plt.close("all")
    return log


def publish(logs, save):
    n, total = len(logs), sum((log.counts for log in logs), Counter())
    others = sum(v for k, v in total.items() if k.startswith("refused") and k != "refused test")
    rows = [
        ["check loss over 1e-9 above that of HiGHS", total["excess loss"]],
        ["fits, processes or lassos that did not converge", total["not converged"]],
        ["predictions unlike the fitted values, live or loaded", total["wrong prediction"]],
        ["exceptions that are not the package's own", total["foreign exception"]],
        ["warnings that are not the package's own", total["leaked warning"]],
        ["tests of terms or of equal slopes refused", share(total["refused test"], 2 * n)],
        ["other calls refused", others],
        ["some `nid` error under a third of the bootstrap's", share(total["short"], n)],
        ["`nid` fits that warn", share(total["warned"], n)],
        [
            "so short, among those that do not warn",
            share(total["short in silence"], n - total["warned"]),
        ],
    ]
    harness.publish("sweep", save, harness.table([f"on {n:,} data sets", "count"], rows))
    rows = [
        ["over a tenth of the cases flagged", share(total["many flagged"], total["reported"])],
        ['over a tenth flagged as "moves the fit"', share(total["many moving"], total["reported"])],
        ["a planted predictor value in the top three", share(total["caught"], total["planted"])],
    ]
    harness.publish("sweep_influence", save, harness.table(["report", "fits"], rows))


def main():
    parts = {"plain": (visit, publish), "models": (sweep_models.visit, sweep_models.publish)}
    parser = harness.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default both")
    parser.add_argument("--draw", type=int, default=0, help="another number, other formulas")
    parser.add_argument("--every", type=int, default=1, help="take every so many data sets")
    args = parser.parse_args()
    sets, faulty = public_data.catalogue()[:: args.every], False
    for check, report in [parts[args.part]] if args.part else parts.values():
        calls = (joblib.delayed(check)(*each, args.draw) for each in sets)
        finished = joblib.Parallel(-1, return_as="generator")(calls)
        logs = [log for log in tqdm(finished, total=len(sets), disable=None) if log is not None]
        print(*(remark for log in logs for remark in log.remarks), sep="\n", file=sys.stderr)
        report(logs, args.save)
        faulty |= any(log.counts[fault] for log in logs for fault in FAULTS)
    return int(faulty)


if __name__ == "__main__":
    sys.exit(main())
