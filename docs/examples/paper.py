"""The application of Benites, Lachos and Vilca: its Table 1 and its figures.

python docs/examples/paper.py [folder for the figures]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

import aldqr

QS = (0.1, 0.5, 0.9)
FORMULA = "BMI ~ LBM + female"
ais = aldqr.datasets.load_ais()
ais["female"] = (ais.sex == "female").astype(int)
model = aldqr.quantreg(FORMULA, ais)


def estimates():
    """Return the EM, simplex and lasso estimates side by side."""
    blocks = {}
    for q in QS:
        em = model.fit(q, method="em")
        simplex = model.fit(q, method="simplex", cov_type="nid")
        # R's lasso with lambda = 1 adds half of each absolute slope to the total loss.
        lasso = model.fit_regularized(q, alpha=0.5 / len(ais))
        columns = {"EM": em.params, "s.e.": em.bse, "simplex": simplex.params}
        block = pd.DataFrame(columns | {"nid s.e.": simplex.bse, "lasso": lasso.params})
        block.loc["sigma"] = [em.scale, em.bse_scale, simplex.scale, simplex.bse_scale, lasso.scale]
        blocks[q] = block
    return pd.concat(blocks, names=["q", None])


def optimal_female_effects():
    """Return both ends of each flat optimum: mirroring the response swaps them."""
    mirrored = aldqr.quantreg("I(-BMI) ~ LBM + female", ais)
    ends = {q: (model.fit(q).params.female, -mirrored.fit(1 - q).params.female) for q in QS}
    return pd.DataFrame(ends, index=["lowest", "highest"])


def row_of(count, **options):
    size = (4.4 * count, 3.8)
    return plt.subplots(1, count, figsize=size, layout="constrained", **options)


def densities():
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    y = np.linspace(-10, 10, 401)
    for q in (0.1, 0.3, 0.5, 0.7, 0.9):
        ax.plot(y, aldqr.ald(q).pdf(y), label=f"q = {q}")
    ax.set(xlabel="y", ylabel="Standard ALD density")
    ax.legend()
    return figure


def coefficients():
    return model.fit_process(np.arange(10, 96, 5) / 100).plot()


def contamination():
    return model.fit(0.5).get_influence().plot_contamination(146, np.linspace(0, 10, 21))


def normal_theory_w():
    """Return -log of each OLS residual's two-sided tail: Exp(1) if the errors are normal."""
    ols = smf.ols(FORMULA, ais).fit()
    return np.sort(-np.log(2 * stats.norm.sf(ols.resid.abs() / ols.scale**0.5)))


def outside_envelopes():
    """Count the ordered W of each model that leave the exact 90% envelope."""
    band = model.fit(0.5).get_influence().qq_data()
    samples = {"mean": normal_theory_w(), "median": band.observed}
    return {name: int(((w < band.lower) | (w > band.upper)).sum()) for name, w in samples.items()}


def envelopes():
    _, (mean_ax, median_ax) = row_of(2, sharey=True)
    infl = model.fit(0.5).get_influence()
    band = infl.qq_data(reps=100, rng=0)
    mean_ax.fill_between(band.theoretical, band.lower, band.upper, color="0.87")
    mean_ax.plot(band.theoretical, band["mean"], color="0.4", linewidth=1)
    mean_ax.plot(band.theoretical, normal_theory_w(), "o", color="#4477aa", markersize=3)
    mean_ax.set(title="Mean regression", xlabel="Exponential quantile", ylabel="Normal-theory W")
    median_ax.set_title("Median regression")
    return infl.plot_qq(reps=100, rng=0, ax=median_ax)


def distances():
    _, (left, right) = row_of(2)
    infl = model.fit(0.5).get_influence()
    infl.plot_index("distance", ax=left)
    return infl.plot_weights(ax=right)


def fitted_lines():
    figure, axes = row_of(2, sharey=True)
    process = model.fit_process(QS)
    flagged = {case for res in process for case in res.get_influence().flagged().index}
    for female, ax in enumerate(axes):
        process.plot_fit("LBM", at={"female": female}, ax=ax)
        ax.set_title(("Men", "Women")[female])
        for case in sorted(flagged & set(ais.index[ais.female == female])):
            spot = ais.LBM[case], ais.BMI[case]
            side = "left" if case % 2 else "right"  # neighbours 162 and 179 need both
            ax.annotate(f" {case} ", spot, ha=side, va="center", fontsize=8)
    return figure


def index_plots():
    figure, axes = plt.subplots(2, 3, figsize=(13, 6.5), layout="constrained")
    for q, (top, bottom) in zip(QS, axes.T, strict=True):
        infl = model.fit(q).get_influence()
        top.set_title(f"q = {q}")
        infl.plot_index("gd1", ax=top)
        infl.plot_index("qd1", ax=bottom)
    return figure


FIGURES = (densities, coefficients, contamination, envelopes, distances, fitted_lines, index_plots)

if __name__ == "__main__":
    print(estimates().round(4))
    print(f"\nOptimal female effects:\n{optimal_female_effects().round(4)}")
    print(f"\nOutside the Q-Q envelope: {outside_envelopes()}")
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/paper")
    folder.mkdir(parents=True, exist_ok=True)
    for draw in FIGURES:
        draw().savefig(folder / f"{draw.__name__}.png", dpi=100)
    print(f"\nThe figures are in {folder}.")
