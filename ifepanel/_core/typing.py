"""Array aliases.

One axis order holds everywhere: a variable is (entity, time) and a stack of
variables is (variable, entity, time).
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

DEFAULT_SEED = 2024
