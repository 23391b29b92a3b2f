"""Covariances from the rows: the sandwich and the pairs bootstrap.

A statistic's influence values are its error written as a sum over the rows. The sandwich adds up
their products. A bootstrap replicate weights them by how often each row was drawn, so no replicate
refits anything (Markovic, Xia and Taylor 2017, section 3).
"""

import numpy as np

from pm_selective import seeds
from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted, warn
from pm_selective.events.record import Record
from pm_selective.events.targets.target import Target
from pm_selective.families.base import RowScores
from pm_selective.fitting.refit import Refit, span_of
from pm_selective.numerics import linear
from pm_selective.numerics.clusters import cluster_sums
from pm_selective.numerics.linear import Span
from pm_selective.seeds import stream

REPLICATES = 2000
# A variance that rests on fewer rows than this has a relative error of a half or more.
_FEWEST_ROWS = 8
# What a cluster fits by itself leaves no residual, and with this few that is much of the variance.
_FEWEST_CLUSTERS = 4
# An estimate gets no interval if more than this share of its variance leaves no residual.
_MOST_UNSEEN = 0.02
_CURE = 'Select fewer or less sparse columns, or pass covariance="parametric".'


def from_influence(
    record: Record,
    design: Design,
    influence: Array,
    scores: RowScores,
    columns: Indices | None = None,
) -> tuple[Array, Array, Array]:
    """A `Target`'s ``cov``, ``covariation`` and ``influence``.

    Parameters
    ----------
    record
        Its ``covariance`` chooses the bootstrap; any other kind gives the sandwich.
    design
        The record's, or its unseen rows. The influence is summed within its clusters.
    influence
        (n, k): the statistic's error is about the sum of these rows.
    scores
        The rows' parts in any score, at the fit.
    columns
        Those of the design that the statistic fits, if others than the selected ones.
    """
    paired = cluster_sums(influence, design.clusters)
    paired = _bootstrapped(paired, record.seed) if record.covariance == "bootstrap" else paired
    paired = paired if design.clusters is None else paired[design.clusters]
    cov, covariation = influence.T @ paired, scores.covariation(paired)
    # Noise that has the covariation's own sampling error needs it as it is. With dependent rows
    # there is no simpler value to shrink towards.
    independent = design.clusters is None and scores.is_diagonal
    if design is record.data and independent and record.conditioning.noise_residuals is None:
        model = record.selected if columns is None else np.union1d(record.selected, columns)
        covariation = _steadied(record, covariation, model)
    return (cov + cov.T) / 2, covariation, paired


def _bootstrapped(influence: Array, seed: int) -> Array:
    """The mean over replicates of each row's centred count times the replicate's statistic."""
    (n, k), rng = influence.shape, stream(seed, *seeds.BOOTSTRAP)
    replicates, batch = max(REPLICATES, 10 * k), max(1, 2**20 // n)
    paired = np.zeros((n, k))
    for start in range(0, replicates, batch):
        size = min(batch, replicates - start)
        drawn = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
        counts = np.bincount(drawn.ravel(), minlength=size * n).reshape(size, n) - 1.0
        paired += counts.T @ (counts @ influence)
    return paired / replicates


def _steadied(record: Record, covariation: Array, model: Indices) -> Array:
    """The covariation with as little sampling noise as the scores allow.

    What lies outside the span of all columns reaches no score, and is dropped. The covariances
    with the columns outside the model are many, and each is noisy: they are shrunk towards the
    value under equal variances, by the share of their sum of squares that noise explains. That
    share vanishes as n grows, and is 1 from p = n on.
    """
    design: Design = record.data
    scales = [q.noise.scale for q in record.queries if q.noise is not None and q.noise.on_rows]
    scale = np.reshape(next((each for each in scales if np.ndim(each)), 1.0), (-1, 1))

    def basis(matrix: Array) -> Array:
        if design.intercept:
            matrix = np.column_stack([matrix, design.likelihood.unit])
        return Span(matrix * scale).basis if matrix.size else matrix

    inner, whitened = basis(design.X[:, model]), covariation / scale
    kept = inner @ (inner.T @ whitened)
    if len(design.names) < design.room:
        outer, rest = basis(design.X), whitened - kept
        for query in record.queries:
            if query.influence is None and query.loadings is not design.span:
                loadings = query.loadings.matrix * scale
                outside = linear.column_norms(loadings - outer @ (outer.T @ loadings))
                if np.any(outside > 1e-6 * linear.column_norms(loadings)):
                    return covariation
        seen = outer.T @ rest
        noise = (np.sum(outer**2, axis=1) - np.sum(inner**2, axis=1)) @ rest**2
        total = np.maximum(np.sum(seen**2, axis=0), np.maximum(noise, 1e-300))
        kept += outer @ seen * (1.0 - np.maximum(noise, 0.0) / total)
    return kept * scale


def _self_fitted(model: Refit, columns: Indices) -> Array:
    """Return, as (n, m), the changes of the fit that touch only one row or one cluster.

    The fit follows the response along them, and so leaves no residual there.
    """
    design, unit = model.design, model.design.likelihood.unit
    basis = np.empty((len(unit), 0))
    if len(columns):
        basis = (model.span if model.solution is None else span_of(design, columns)).basis
    if design.absorbed is not None and design.clusters is None:
        # The effects take their share of each row's leverage, and the columns may take the rest.
        spare = design.absorbed.spare(None)
        own = np.einsum("ij,ij->i", basis, basis)
        rows = np.flatnonzero((spare > 1e-8) & (own > (1 - 1e-8) * spare))
        return np.asarray(basis @ basis[rows].T)
    if design.intercept:
        basis = np.column_stack([basis, unit / np.linalg.norm(unit)])
    labels = np.arange(len(unit)) if design.clusters is None else design.clusters
    leverage = np.bincount(labels, np.einsum("ij,ij->i", basis, basis))
    found = [np.empty((len(unit), 0))]
    for label in np.flatnonzero(leverage > 1 - 1e-8):
        rows = np.flatnonzero(labels == label)
        vectors, lengths, _ = np.linalg.svd(basis[rows], full_matrices=False)
        found.append(np.zeros((len(unit), np.sum(lengths**2 > 1 - 1e-8))))
        found[-1][rows] = vectors[:, : found[-1].shape[1]]
    return np.hstack(found)


def blind_form(model: Refit, columns: Indices, weights: Array) -> Array | None:
    """Return a `Target`'s ``blind``: the covariance that no residual shows, less what is tolerated.

    ``weights``, (n, k), turn responses of variance 1 into the estimates of the fit on ``columns``.
    """
    changes = _self_fitted(model, columns)
    if not changes.size:
        return None
    unseen = Span(model.information.root_times(changes)).basis.T @ weights
    return unseen.T @ unseen - _MOST_UNSEEN * (weights.T @ weights)


def check_estimate(
    kind: str, target: Target, weights: Array, leverage: Array, clusters: Indices | None
) -> None:
    """Refuse a covariance of 0, and warn of a noisy one. ``weights`` are as in `blind_form`."""
    rows = target.supported
    names, weights = [target.names[row] for row in rows], weights[:, rows]
    if not np.all(target.cov.diagonal()[rows] > 0):
        raise ValueError(
            f"The {kind} covariance of {quoted(names)} is singular: the model fits the rows that "
            f"determine them exactly, so their residuals say nothing of the noise. {_CURE}"
        )
    shares = (weights / linear.column_norms(weights)) ** 2
    few = 1.0 / np.sum(shares**2, axis=0) < _FEWEST_ROWS
    lone = 1.0 / np.sum(cluster_sums(shares, clusters) ** 2, axis=0) < _FEWEST_CLUSTERS
    if clusters is not None and lone.any():
        which = [name for name, bad in zip(names, lone, strict=True) if bad]
        warn(
            f"The variance of {quoted(which)} rests in effect on fewer than {_FEWEST_CLUSTERS} "
            "clusters, as for an indicator of two clusters, so their intervals may be far too "
            "short. Do not interpret them; after a Split, hold out more clusters."
        )
    elif leverage.mean() > 0.5:
        warn(
            f"The {kind} covariance is noisy: the model has {leverage.sum():.0f} coefficients for "
            f"{len(leverage)} rows, so the intervals may be off their level. {_CURE}"
        )
    elif few.any():
        which = [name for name, bad in zip(names, few, strict=True) if bad]
        warn(
            f"The {kind} variance of {quoted(which)} is noisy: in effect it rests on fewer than "
            f"{_FEWEST_ROWS} rows, so the intervals may be too short. {_CURE}"
        )
