"""The ALD likelihood of a linear quantile model, in statsmodels' terms."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from aldqr._base.linalg import Array, Floats
from aldqr._base.loss import check_loss, log_likelihood

from .base import QuantileModel


class ALDLikelihood(QuantileModel):
    """The likelihood methods of `ALDQuantReg`. Case i has scale sigma / weight i."""

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Floats:
        """Return the quantiles ``exog @ params``.

        Parameters
        ----------
        params : array_like
            The k coefficients.
        exog : array_like, optional
            Rows of the design matrix; by default the model's own.

        Returns
        -------
        ndarray
        """
        X = self.exog if exog is None else np.asarray(exog, dtype=float)
        coefficients = np.asarray(params, dtype=float)
        if coefficients.shape != X.shape[-1:]:
            raise ValueError(
                f"params must hold the {X.shape[-1]} coefficients, not shape "
                f"{coefficients.shape}. Sigma goes in the scale argument."
            )
        return X @ coefficients

    def loglike(self, params: ArrayLike, scale: float | None = None) -> float:
        """Return the log-likelihood.

        Parameters
        ----------
        params : array_like
            The k coefficients.
        scale : float, optional
            Sigma. By default it is profiled out: set to the mean check loss.

        Returns
        -------
        float
        """
        resid, scale = self._residuals(params, scale, allow_zero=True)
        loss = float((self._mass * check_loss(resid, self.q)).sum())
        return log_likelihood(loss, self.nobs, self.q, scale) + float(np.sum(self._log_weights()))

    def loglikeobs(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return each case's log-likelihood.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (n,)
        """
        resid, scale = self._residuals(params, scale)
        height = np.log(self.q * (1 - self.q) / scale) + self._log_weights()
        return self._mass * (height - check_loss(resid, self.q) / scale)

    def score_obs(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return each case's gradient in the coefficients, ``psi x / sigma``.

        Where a residual is zero to rounding the likelihood has a kink, and psi is
        taken as zero.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (n, k)
        """
        resid, scale = self._residuals(params, scale)
        psi = np.where(resid == 0, 0.0, self.q - (resid < 0))
        return self._estimator.sample.weighted_X() * (self._mass * psi / scale)[:, None]

    def score(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return the sum of `score_obs`.

        It is not zero at the maximum, where the interpolated cases take up the rest.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (k,)
        """
        return self.score_obs(params, scale).sum(axis=0)

    def information(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return the expected information on the coefficients, ``q (1 - q) X'X / sigma**2``.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (k, k)
        """
        X = self._estimator.sample.weighted_X() / self._residuals(params, scale)[1]
        return self.q * (1 - self.q) * (X.T * self._mass @ X)

    def hessian(self, params: ArrayLike, scale: float | None = None) -> Floats:
        """Return the expected Hessian; the likelihood itself is piecewise linear.

        Parameters
        ----------
        params, scale
            As in `loglike`.

        Returns
        -------
        ndarray of shape (k, k)
        """
        return -self.information(params, scale)

    @property
    def _mass(self) -> Array | float:
        mass = self._estimator.sample.weights.case
        return 1.0 if mass is None else mass

    def _log_weights(self) -> Array | float:
        return 0.0 if self.weights is None else np.log(self.weights)

    def _residuals(
        self, params: ArrayLike, scale: float | None, allow_zero: bool = False
    ) -> tuple[Array, float]:
        """Return the weighted residuals, with rounding error set to zero, and sigma."""
        self._estimator.refuse_if_absorbed(
            "The likelihood of other coefficients", "The fit's is llf."
        )
        resid = self.endog - self.predict(params)
        terms = np.abs(self.exog) @ np.abs(np.asarray(params, dtype=float))
        resid[np.abs(resid) <= 16 * np.finfo(float).eps * terms] = 0.0
        if self.weights is not None:
            resid *= self.weights
        if scale is None:
            scale = float((self._mass * check_loss(resid, self.q)).mean()) * (
                len(resid) / self.nobs
            )
            if scale == 0 and not allow_zero:
                raise ValueError("params fit every case exactly, so sigma is 0. Pass a scale.")
        elif not 0 < scale < np.inf:
            raise ValueError(f"scale must be positive and finite, not {scale!r}.")
        return resid, scale
