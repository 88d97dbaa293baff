"""The likelihood of ALD errors around normal effects by group, and its maximum.

Everything here is in units of sigma. A row's error is ``-features @ linear - z @ root @ v``, where
the features are its predictors and, last, minus its response. So `linear` holds the coefficients
over sigma and, last, one over sigma; given `root`, the log-likelihood is concave in it. Each group
has its own standard normal `v`, of one or two entries. The first is integrated exactly (`pieces`),
and a second by `quadrature`.
"""
