"""The numbers that libraries write in place of a masked value, with nothing to say that they did."""

import numpy as np

OF_FLOATS = (1e20, 9.969209968386869e36)  # NumPy's and netCDF's
OF_INTEGERS = 999_999  # NumPy's


def without_fill_values(array: np.ndarray) -> np.ndarray:
    """With NaN for each number whose real part is one of `OF_FLOATS`, in single or in double precision."""
    is_fill = np.zeros(array.shape, bool)
    for fill in OF_FLOATS:
        is_fill |= (array.real == fill) | (array.real == float(np.float32(fill)))
    return np.where(is_fill, np.nan, array) if is_fill.any() else array
