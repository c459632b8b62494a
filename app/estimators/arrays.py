"""Names for the arrays that estimators pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.floating[Any]]  # (n,)
Matrix: TypeAlias = NDArray[np.floating[Any]]  # (n, m)
Stack: TypeAlias = NDArray[np.floating[Any]]  # (n, m, m): one matrix for each entity
Codes: TypeAlias = NDArray[np.intp]  # (n,), each in range(count)
Mask: TypeAlias = NDArray[np.bool_]
