"""Functions that saved_v4_nonlinear.pickle names. They must stay here, as they are."""

import numpy as np


def allometric(height, size, power):
    return size * (height / 180) ** power


def allometric_jac(height, size, power):
    shape = (height / 180) ** power
    return np.column_stack([shape, size * shape * np.log(height / 180)])
