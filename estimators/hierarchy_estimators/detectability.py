"""Which constant unknowns the readings can reveal.

Constants with the effect ``columns`` on (next states, readings) are detectable if they add their
own number to the rank of [[A - I], [C]]: the Hautus test at 1. See Pannocchia and Rawlings,
"Disturbance models for offset-free model-predictive control".
"""

import numpy as np
from scipy.linalg import block_diag, null_space, orth

import hierarchy_core as hc
from hierarchy_core.toolkit import Array, invariant

# A mode that takes more than 100,000 samples to decay counts as integrating.
LASTING = 1 - 1e-5
_TOLERANCE = 1e-8


class Detectability:
    """Admits unknown constants for as long as they can be told apart. Scale A and C first."""

    def __init__(self, a: Array, c: Array) -> None:
        # A mode that lasts and is never seen, such as an unmeasured tank, just runs open loop.
        modes = invariant(a, LASTING)
        within = modes.T @ a @ modes
        seen = [c @ modes @ np.linalg.matrix_power(within, power) for power in range(len(within))]
        unseen = _complement(np.vstack([c @ modes, *seen]).T)
        if np.any(np.abs(np.linalg.eigvals(unseen.T @ within @ unseen)) > 2 - LASTING):
            raise hc.SetupError(
                "The model has an unstable mode that no measured output shows, so it is not "
                "detectable. Measure an output that depends on it."
            )
        kept = _complement(modes @ unseen)
        self._keep = block_diag(kept.T, np.eye(len(c)))
        a = kept.T @ a @ kept
        self._lasting = kept @ invariant(a.T, LASTING)
        self._unexplained = _complement(np.vstack([a - np.eye(len(a)), c @ kept]))

    def exciting(self, b: Array) -> Array:
        """Return the combinations of inputs that drive an integrating or unstable mode."""
        return _span(b.T @ self._lasting / (np.abs(b).max(initial=0) or 1))

    def admit(self, columns: Array) -> Array:
        """Return an orthonormal basis of the combinations of columns that can still be detected."""
        news = self._unexplained.T @ self._keep @ columns / (np.abs(columns).max(initial=0) or 1)
        self._unexplained = self._unexplained @ _complement(news)
        basis = _span(news.T)
        return np.eye(len(basis)) if basis.shape[1] == len(basis) else basis


def _span(columns: Array) -> Array:
    size = np.linalg.norm(columns, 2) if columns.size else 0
    return orth(columns, _TOLERANCE / size) if size > _TOLERANCE else np.zeros((len(columns), 0))


def _complement(columns: Array) -> Array:
    span = _span(columns)
    return null_space(span.T) if span.size else np.eye(len(columns))
