"""The queries of the lasso and of its cross-validation, against an independent solver."""

import numpy as np

import pm_selective as pms
from tests.checks.cases import for_cases
from tests.checks.closed_forms import added_noise, assert_close, refit
from tests.checks.rules import cross_validated, folds


def _penalties(case, penalty, rows):
    """The l1 and ridge penalties on the sum over these rows, then 0 for any intercept."""
    given = case.arguments.get("penalty_weights", {})
    l1 = np.array([given.get(name, 1.0) for name in case.data.X.columns])
    extra, total = (0, int(case.intercept)), case.weights[rows].sum()
    free = np.pad(1.0 * np.isin(np.arange(len(l1)), case.free), extra)
    return total * penalty * np.pad(l1, extra) * free, total * (case.ridge or 0.0) * free


def is_plain_lasso(case):
    plain = not case.arguments.get("positive") and case.rule.shape[0] > case.rule.shape[1]
    return plain and case.rule.function in (pms.lasso, cross_validated)


@for_cases(is_plain_lasso)
def test_lasso_query(case):
    """The optimality conditions, expanded at the refit; the curvature's ratio keeps distances."""
    X, likelihood = case.standardized, case.likelihood
    p, Z, seen = X.shape[1], case.with_intercept(X), case.seen
    linear = np.zeros(Z.shape[1])
    if case.randomization in ("response", "residual"):
        linear = added_noise(case) @ Z
    elif case.randomization == "gradient":
        linear[case.free] = added_noise(case)
    l1, ridge = _penalties(case, case.selection.penalty, seen)
    b = likelihood.on(seen).lasso(Z[seen], l1, ridge, linear)
    free, model, share = case.free, np.flatnonzero(b[:p]), case.share
    active, signs = np.flatnonzero(b[free]), np.sign(b[free][b[free] != 0])
    np.testing.assert_array_equal(case.selected, model)
    np.testing.assert_array_equal(case.selection.signs[np.isin(model, free)], signs)

    def curvature(predictor):
        """With the intercept and the kept columns profiled out."""
        whole = Z.T @ likelihood.information(predictor, Z) + np.diag(ridge / share)
        return np.linalg.inv(np.linalg.inv(whole)[np.ix_(free, free)])

    at_refit, at_lasso = curvature(refit(case, tuple(model)).predictor), curvature(Z @ b)
    expanded, own = (np.linalg.inv(H[np.ix_(active, active)]) for H in (at_refit, at_lasso))
    query, count = case.queries[-1], len(active)
    assert_close(query.directions[: len(free), :count], at_refit[:, active] * signs)
    sizes = np.abs(b[free][active]) * expanded.diagonal() / own.diagonal()
    assert_close(query.variables.value[:count], sizes)
    gradient = likelihood.on(seen).score(Z[seen] @ b) @ X[seen][:, free] / share + linear[free]
    np.testing.assert_array_equal(query.slack.entries, np.flatnonzero(b[free] == 0))
    assert_close(query.slack.value, gradient[query.slack.entries])
    assert_close(query.slack.upper, l1[free][query.slack.entries] / share)
    assert_close(query.slack.lower, -query.slack.upper)
    if case.randomization == "split":
        loadings = query.loadings.matrix[:, : len(free)]
        everywhere = likelihood.score(Z @ b)
        if case.family.is_gaussian or not case.intercept:
            loadings = X[:, free]
        assert_close(query.noise.values @ loadings, gradient - everywhere @ loadings)


def states_its_curve(case):
    tuned = case.rule.function is cross_validated and case.randomization != "split"
    return tuned and not case.arguments.get("condition_on_curve")


@for_cases(states_its_curve, departures=0)
def test_influence_on_the_cross_validation_curve(case):
    """A row moves the curve by its loss as a test row, and through the fits that it trains."""
    Z, likelihood, pairs = (
        case.with_intercept(case.standardized),
        case.likelihood,
        folds(case.data.X),
    )
    nodes, weights = np.polynomial.legendre.leggauss(20)
    loss, direct, training, residual = np.zeros((4, len(Z), len(case.arguments["grid"])))
    shares = np.zeros(len(Z))
    for index, penalty in enumerate(case.arguments["grid"]):
        for train, test in pairs:
            l1, ridge = _penalties(case, penalty, train)
            b = likelihood.on(train).lasso(Z[train], l1, ridge)
            on, predictor, tested = b != 0, Z[test] @ b, likelihood.on(test)
            share = shares[test] = 1 / (len(pairs) * case.weights[test].sum())
            residual[test, index] = tested.score(predictor)
            direct[test, index] = -2 * share * predictor
            # The deviance, less that at a predictor of 0, is an integral of the score.
            scores = [tested.score(predictor * (1 + node) / 2) for node in nodes]
            loss[test, index] = -share * predictor * (weights @ scores)
            columns = Z[train][:, on]
            informed = likelihood.on(train).curvature(Z[train] @ b, columns)
            hessian = columns.T @ informed + np.diag(ridge[on])
            pull = np.linalg.solve(hessian, residual[test, index] @ Z[test][:, on])
            training[train, index] -= 2 * share * columns @ pull

    def contrasts(values):
        """Only differences along the curve bear on the choice."""
        return values - values.mean(axis=-1, keepdims=True)

    score, query = case.selection.curve["score"].to_numpy(), case.queries[0]
    assert_close(score - score.mean(), contrasts(loss.sum(axis=0)), case.tolerance)
    assert_close(query.loadings.matrix, contrasts(direct + training), case.tolerance)
    if case.family.has_independent_rows:
        influence = loss - np.outer(shares * case.weights, loss.sum(axis=0)) + training * residual
        assert_close(query.influence, contrasts(influence), case.tolerance)


@for_cases(states_its_curve)
def test_bounds_of_the_cross_validation_curve(case):
    """No score passes the least; and the chosen one is the first within the margin of it."""
    curve, slack = case.selection.curve, case.queries[0].slack
    noisy, chosen = curve["noisy_score"].to_numpy(), curve["chosen"].argmax()
    margin = curve["std_error"].iloc[noisy.argmin()] * (case.arguments.get("choice") == "cv_1se")
    assert chosen == np.argmax(noisy <= noisy.min() + margin)
    assert sorted([*slack.entries, noisy.argmin()]) == list(range(len(noisy)))
    assert_close(slack.value, noisy[slack.entries] - noisy.min())
    np.testing.assert_array_equal(slack.lower, margin * (slack.entries < chosen))
    np.testing.assert_array_equal(slack.upper, np.where(slack.entries == chosen, margin, np.inf))
