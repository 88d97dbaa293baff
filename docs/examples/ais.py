"""Fit three quantiles of the athletes' body mass index, and see who drives each fit."""

import aldqr

ais = aldqr.datasets.load_ais()
model = aldqr.quantreg("BMI ~ LBM + sex", ais)

for q in (0.1, 0.5, 0.9):
    res = model.fit(q)
    infl = res.get_influence()
    print(res.summary(), infl.summary(), sep="\n\n", end="\n\n")
    print(f"Exponential Q-Q data at q = {q}, with a 90% envelope: the five largest W")
    print(infl.qq_data().tail().round(3), end="\n\n\n")
