"""Names for the NumPy array types in signatures."""

import numpy as np
from numpy.typing import NDArray

BitArray = NDArray[np.uint8]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.int64]
FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
Samples = NDArray[np.complex64]
