"""Type aliases."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
RowValues = ArrayLike | Hashable | None
"""One value for each row, or the name of a column."""
Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
