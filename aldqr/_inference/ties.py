"""Why many cases lie on a fit, and what helps: it differs for a lattice and a floor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aldqr._base.linalg import Array

from .density import bandwidth_in_range


@dataclass(frozen=True)
class Ties:
    """So many cases on the fit that the response has no density there."""

    count: int
    advice: str


def too_many_ties(tied: float, k: int, n: float, q: float) -> bool:
    """Tell whether `tied` cases on the fit fill much of the window that a density is taken over."""
    return bool(tied > 2 * k and tied - k > max(2 * n * bandwidth_in_range(n, q) / 3, 5))


def ties_advice(y: Array, tied: Array, case_weights: Array | None = None) -> str:
    """Name the kind of tie among the `tied` cases, and the way out.

    Noise as wide as a lattice's spacing gives it a density. Narrower noise leaves gaps,
    and noise on a lone mass only makes up a density there; both give false effects.
    """
    values, which = np.unique(y, return_inverse=True)
    counts, at = np.bincount(which, case_weights), int(np.bincount(which[tied]).argmax())
    share, value = counts[at] / counts.sum(), f"{values[at]:.6g}"
    if counts[at] < 5:
        return "For them the response is an exact function of the predictors; check the formula."
    if not _stands_alone(values, counts, at):
        steps = np.diff(values[max(at - 3, 0) : at + 4])
        multiples = steps / steps.min()
        if np.abs(multiples - multiples.round()).max() > 1e-3:
            return (
                "The response takes few, unevenly spaced values. If it is a transformed count, "
                "give the count to CountQuantReg, or add uniform noise of width 1 to the count "
                "(jittering) before transforming it."
            )
        half = steps.min() / 2
        advice = (
            f"The response's values lie {2 * half:.4g} apart. Add uniform noise as wide as that "
            f"spacing (jittering), as in y + rng.uniform(-{half:.4g}, {half:.4g}, n), "
            "and fit again."
        )
        is_count = half == 0.5 and values[0] >= 0 and not (values % 1).any()
        return f"{advice} For a count, use CountQuantReg instead." if is_count else advice
    if at == 0:
        return (
            f"The response has a floor: {share:.0%} of the cases equal its minimum, {value}, and "
            f"the fit rests on it. Choose a q well above {share:.2f}, and if the response is "
            f"censored there, CensoredQuantReg with lower={float(values[at])!r}."
        )
    if at == len(values) - 1:
        return (
            f"The response has a ceiling: {share:.0%} of the cases equal its maximum, {value}, and "
            f"the fit rests on it. Choose a q well below {1 - share:.2f}, and if the response is "
            f"censored there, CensoredQuantReg with upper={float(values[at])!r}."
        )
    below = counts[:at].sum() / counts.sum()
    return (
        f"The response is heaped: {share:.0%} of the cases equal {value}, and the fit rests "
        f"there. Choose a q well outside {below:.2f} to {below + share:.2f}."
    )


def _stands_alone(values: Array, counts: Array, at: int) -> bool:
    """Tell whether a value is far commoner than the trend of its neighbours explains."""
    if at == 0 and values[:2].tolist() == [0, 1] and counts[1] > counts[0] / 10:
        return False  # counts, which often have extra zeros
    expected = 0.0
    for side in (counts[at + 1 :], counts[:at][::-1]):
        near, far = np.append(side[:2], [1, 1])[:2]
        if near >= 3:
            expected = max(expected, near * max(near / (far + 2 * far**0.5), 1.0))
    return counts[at] > (2 if at in (0, len(values) - 1) else 4) * expected
