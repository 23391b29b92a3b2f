"""Taking the fixed effects of ``absorb`` out of a design."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pm_selective.data.design import Design
from pm_selective.data.scaling import compact
from pm_selective.errors import FROM_A_FIT, UnsupportedError, quoted, warn
from pm_selective.families.absorbed import FixedEffects
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.numerics.memory import require_memory


def absorbing(design: Design, labels: dict[Hashable, np.ndarray], standardize: bool) -> Design:
    """Return the design of what varies within the levels. The given one's matrix is overwritten."""
    what = quoted(list(labels))
    if not design.likelihood.is_quadratic:
        raise UnsupportedError(
            f'absorb supports only family="gaussian", got {design.family.name!r}. Make the labels '
            'a categorical feature, and keep it, as in ("y ~ x + C(firm)", keep="C(firm)"). That '
            f"needs many rows for each level, except with a Poisson response. {FROM_A_FIT}"
        )
    effects = FixedEffects.of(labels, design.weights)
    if design.n - effects.rank < 2:
        raise ValueError(
            f"The fixed effects of {what} take {effects.rank} of the {design.n} rows' degrees of "
            "freedom, which leaves nothing to select from. Absorb labels that rows share."
        )
    cure = "Give the indicators as columns of X, with penalty_weights of 0."
    if not isinstance(design.X, np.ndarray):
        require_memory(int(np.prod(design.X.shape)), "Absorbing effects in a sparse X", cure)
    matrix = np.asarray(design.X)
    fits = effects.take_out(matrix)
    norms = column_norms(matrix)
    if not norms.any():
        raise ValueError(
            f"The fixed effects of {what} determine every column of X. Give features that vary "
            "within their levels."
        )
    varies, columns = np.flatnonzero(norms), design.columns
    if gone := [design.names[j] for j in np.flatnonzero(norms == 0)]:
        warn(f"Columns that the fixed effects of {what} determine are left out: {quoted(gone)}.")
        columns = replace(design._columns, kept=design._columns.kept[varies])
    spread = norms[varies] / np.sqrt(design.total_weight) if standardize else 1.0
    matrix = compact(matrix, varies)
    matrix /= spread
    design = replace(
        design,
        span=Span(matrix),
        center=design.center[varies],
        scale=design.scale[varies] * spread,
        names=tuple(design.names[j] for j in varies),
        columns=columns,
        absorbed=effects,
        effects=fits[:, varies] / spread,
    )
    if not design.y.any():
        raise ValueError(
            f"The fixed effects of {what} determine y, so there is nothing to explain. Absorb "
            "labels within whose levels y varies."
        )
    return design
