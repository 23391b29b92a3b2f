"""From the queries to the pivot, against dense matrices and quadrature."""

import numpy as np
from scipy import linalg

from pm_selective.events.record import Record
from tests.checks.cases import for_cases, quietly
from tests.checks.closed_forms import row_root, target_cov, target_fit
from tests.reference.methods import Event, exact_pivot


def _shrunk(case, fit):
    """The sandwich's covariation; beyond the selected columns, less the share that is noise."""
    covariation, split = fit.parts.T @ fit.influence, case.randomization == "split"
    dependent = "clusters" in case.data.per_row or not case.family.has_independent_rows
    if dependent or case.randomization == "residual":
        return covariation
    if split and case.rule.event == "smooth":
        return covariation  # the curve sees more of it than the columns do
    scale = case.queries[-1].noise.scale[:, None] if split else 1.0
    inner, outer = (
        linalg.orth(case.with_intercept(X) * scale)
        for X in (case.standardized[:, case.selected], case.standardized)
    )
    within, beyond = inner @ inner.T, outer @ outer.T - inner @ inner.T
    whitened = covariation / scale
    noise = beyond.diagonal() @ (whitened - within @ whitened) ** 2
    total = np.sum((beyond @ whitened) ** 2, axis=0) + 1e-300
    return scale * (within @ whitened + beyond @ whitened * np.clip(1 - noise / total, 0, 1))


def _dense_event(case):
    """The queries side by side, as the reference takes them."""
    fit, parts = target_fit(case), []
    covariation = fit.covariation if case.covariance == "parametric" else _shrunk(case, fit)
    for query in case.queries:
        loadings, noise, Q, box = query.loadings.matrix, query.noise, query.directions, query.box
        if query.slack is not None and (noise is None or not query.slack.held):
            Q, box = np.hstack([Q, np.eye(len(Q))[:, query.slack.entries]]), query.constraints
        root = w = np.empty((0, 0))
        if noise is not None:
            root = (loadings.T if noise.on_rows else np.eye(len(Q))) @ row_root(noise)
            w = root @ noise.draw
        covariance = loadings.T @ covariation
        if case.covariance == "sandwich" and query.influence is not None:
            covariance = (case.units @ query.influence).T @ fit.influence
        parts.append((covariance, Q, np.array(box), w, root))
    covariances, Qs, boxes, ws, roots = zip(*parts, strict=True)
    root = linalg.block_diag(*roots)
    noise = (np.concatenate(ws), root @ root.T) if root.size else ()
    moments = fit.estimate, target_cov(case)
    return Event(
        *moments, np.vstack(covariances), linalg.block_diag(*Qs), *np.hstack(boxes), *noise
    )


def has_dense_event(case):
    """Ω must be invertible; and with noise on the rows, free slack holds more than the score."""
    if case.covariance == "bootstrap" or case.rule.response or case.rule.event == "opaque":
        return False
    if case.randomization in ("response", "residual", "split"):
        inequalities = case.rule.event == "secant" or "rule" in case.arguments
        return not inequalities and case.rule.shape[0] > case.rule.shape[1]
    return case.randomization == "gradient" or case.rule.event != "smooth"


@for_cases(has_dense_event, departures=0)
def test_exact_pivot_follows_from_the_queries(case, monkeypatch):
    """With the variance taken as known: all rules allow for its error in the same way."""
    monkeypatch.setattr(Record, "degrees_of_freedom", np.inf)
    event = _dense_event(case)
    null = event.estimate - np.sqrt(event.cov.diagonal()) * case.selection.signs
    with quietly():
        table = case.selection.summary("exact", null=null, alternative="less")
    expected = [exact_pivot(event, j, beta) for j, beta in enumerate(null)]
    np.testing.assert_allclose(table["p_value"], expected, atol=1e-5)
