"""Each selected column's coefficient in a model of its own, beside the kept columns.

It exists however many columns were selected. Each estimate, with its variance, is that of the fit
on its own model. Only the methods that treat all estimates at once use their correlations.
"""

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.errors import held_back, warn
from pm_selective.events.record import Record
from pm_selective.events.targets.refit import fit
from pm_selective.events.targets.target import Target
from pm_selective.fitting.baseline import Baseline

_SEPARATED = "each of these separates the response on its own"


def marginal_target(record: Record, design: Design) -> Target:
    """Fit each selected column on the design or its unseen rows. Kept ones are fitted together."""
    kept = Baseline.of(record.data).columns
    columns = np.union1d(np.setdiff1d(record.selected, record.data.kept), kept)
    if not len(columns):
        return fit(record, design, columns, columns)
    parts = []
    with held_back() as messages:
        for column in columns:
            model = np.union1d(kept, column)
            parts.append(fit(record, design, model, np.flatnonzero(model == column)))
    if messages := list(dict.fromkeys(messages)):
        more = f" The other columns' fits gave {len(messages) - 1} more warnings."
        warn(messages[0] + more * (len(messages) > 1))

    covariation, influence = np.hstack([part.covariation for part in parts]), None
    if record.covariance == "parametric":
        root = design.likelihood.information(design.likelihood.null_fitted).whiten(covariation)
    else:
        none = np.zeros((len(covariation), 1))
        root = influence = np.hstack([none if p.influence is None else p.influence for p in parts])
        if design.clusters is not None:  # each row holds its cluster's sum
            root = root[np.unique(design.clusters, return_index=True)[1]]
    separated = np.array([not part.is_determined for part in parts])
    lacking = separated | [not len(part.supported) for part in parts]
    return Target(
        tuple(part.names[0] for part in parts),
        np.concatenate([part.estimate for part in parts]),
        _covariance(root, np.array([part.cov[0, 0] for part in parts])),
        covariation,
        influence,
        degrees_of_freedom=min(part.degrees_of_freedom for part in parts),
        blind=np.diag(np.where(lacking, 1.0, -1.0)) if lacking.any() else None,
        blind_because=_SEPARATED if separated.any() else None,
    )


def _covariance(root: Array, variances: Array) -> Array:
    """Return the matrix with these variances, and the correlations of the columns of ``root``."""
    squares = np.einsum("ij,ij->j", root, root)
    root = root * np.sqrt(np.maximum(variances, 0.0) / np.where(squares > 0, squares, np.inf))
    return root.T @ root
