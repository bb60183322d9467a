"""SciPy's optimisers, loaded on first use."""

import functools
import sys
from typing import Any


@functools.cache
def scipy_optimize() -> Any:
    """Pyomo's import hook would add scipy.stats, a fifth of a whole `solve`. It still can when it needs it."""
    finders = sys.meta_path[:]
    sys.meta_path[:] = [finder for finder in finders if not type(finder).__module__.startswith("pyomo.")]
    try:
        import scipy.optimize
    finally:
        sys.meta_path[:] = finders
    return scipy.optimize
