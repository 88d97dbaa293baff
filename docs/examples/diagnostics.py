"""Draw the README's figure: python docs/examples/diagnostics.py docs/diagnostics.png"""

import sys

import aldqr


def sheet():
    """Diagnose the upper decile of the athletes' body mass index."""
    ais = aldqr.datasets.load_ais()
    return aldqr.quantreg("BMI ~ LBM + sex", ais).fit(0.9).get_influence().plot_diagnostics()


def across():
    """Show which athletes matter at which quantile."""
    model = aldqr.quantreg("BMI ~ LBM + sex + Fe", aldqr.datasets.load_ais())
    return model.fit_process([q / 10 for q in range(1, 10)]).get_influence().plot()


if __name__ == "__main__":
    sheet().savefig(sys.argv[1] if len(sys.argv) > 1 else "diagnostics.png", dpi=90)
