"""Groups of columns that are near copies of each other, found from the features alone."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.data.groups import Groups

_BLOCK_ENTRIES = 2**22
_MOST_NAMES = 3


def _linked(design: Design, least: float) -> Indices:
    """Label the columns that chains of such correlations join, without a matrix of all pairs."""
    X, norms, size = design.X, design.span.norms, len(design.names)
    labels, width = np.arange(size), max(1, _BLOCK_ENTRIES // max(X.shape))
    for start in range(0, size, width):
        block = np.arange(start, min(start + width, size))
        close = np.abs((X[:, block] / norms[block]).T @ X) >= least * norms
        for row in close[close.sum(axis=1) > 1]:
            if np.ptp(joined := labels[row]):
                labels[np.isin(labels, joined)] = joined.min()
    return labels


def correlated_groups(design: Design, least: float) -> Groups:
    """Cluster by complete linkage, so that all absolute correlations in a group reach ``least``.

    A group of one keeps its column's name. The others are named after their first members.
    """
    chains, members = _linked(design, least), []
    for chain in np.unique(chains):
        columns = np.flatnonzero(chains == chain)
        parts = np.zeros(len(columns))
        if len(columns) > 2:
            units = design.X[:, columns] / design.span.norms[columns]
            distances = np.maximum(1.0 - np.abs(squareform(units.T @ units, checks=False)), 0.0)
            parts = fcluster(linkage(distances, "complete"), 1.0 - least, "distance")
        members += [columns[parts == part] for part in np.unique(parts)]
    members.sort(key=lambda each: each[0])

    def label(columns: Indices) -> str:
        names, more = [str(design.names[j]) for j in columns], len(columns) - _MOST_NAMES
        return " | ".join(names[:_MOST_NAMES] + [f"{more} more"] * (more > 0))

    names = (design.names[each[0]] if len(each) == 1 else label(each) for each in members)
    return Groups(tuple(names), tuple(members))
