"""A file of format version 1 opens, and means what it meant. Never change what is expected here."""

import hashlib
import inspect

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.linear_model import Lasso

import pm_selective as pms
from pm_selective.storage import schema, tree
from tests.storage.make_version_1 import FRACTION, PATH, PENALTY, SIGMA, inputs

FIELDS = {
    "bounded": "value lower upper",
    "columns": "given expanded source kept",
    "cuts": "lower upper outside noise_scale noise_draw",
    "design": (
        "span response center scale names intercept n family has_rows columns kept_rows "
        "row_labels container response_name success"
    ),
    "estimates": "values std_errors labels root",
    "gradient_noise": "fraction distribution draw",
    "noise": "draw scale on_rows distribution seen_rows source",
    "outcome": (
        "recipe data queries selected signs seed sigma sigma_source penalty ridge "
        "randomization covariance cuts caveats details"
    ),
    "query": "loadings directions variables noise slack preimage influence",
    "recipe": "rule arguments after parts",
    "response_noise": "fraction draw",
    "row_labels": "levels dtypes names",
    "slack": "entries value lower upper held",
    "span": "matrix",
    "split": "fraction rows strata groups duplex",
    "unavailable": "text",
}
FORMS = (
    "tuple set frozenset dict range float complex bytes decimal fraction date time "
    "datetime timedelta utc_offset zone na nat timestamp duration period interval "
    "categorical index range_index multi_index series frame"
)


def test_the_file_is_the_original():
    digest = "f1d0b9c25d6d30a5629f05b3a1d718e63031d9163c571eb127673f9303b90c98"
    assert hashlib.sha256(PATH.read_bytes()).hexdigest() == digest


def test_it_holds_what_went_in():
    X, selection = inputs()[0].iloc[1:], pms.load(PATH)
    assert selection.selected == ["größe", ("dose", 2), "noise", "site[T.west]"]
    assert (selection.penalty, selection.sigma, selection.random_seed) == (PENALTY, SIGMA, 5)
    assert selection.randomization.fraction == FRACTION
    assert selection.design.index.tolist() == X.index.tolist()
    np.testing.assert_allclose(selection.design["größe"], X["größe"])


def test_its_table_is_that_of_scikit_learn_and_quadrature():
    X, y, draw = inputs()
    X = X.assign(site=X["site"] == "west").to_numpy(dtype=float)[1:]
    X, y, gamma = X - X.mean(axis=0), y.to_numpy()[1:], np.sqrt((1 - FRACTION) / FRACTION)
    noisy_y = y + gamma * SIGMA * draw[1:]
    fitted = Lasso(PENALTY, tol=1e-14).fit(X / X.std(axis=0), noisy_y).coef_ / X.std(axis=0)
    weights, fitted = np.linalg.pinv(X[:, fitted != 0]), fitted[fitted != 0]
    estimate, noisy, cov = weights @ y, weights @ noisy_y, SIGMA**2 * weights @ weights.T

    def chance_above(row, truth):
        # The noisy estimate may move until a coefficient of the lasso reaches 0.
        moves, scale = -fitted / (cov[row] / cov[row, row]), np.sqrt(cov[row, row])
        bounds = noisy[row] + np.array(
            [moves[moves < 0].max(initial=-np.inf), moves[moves > 0].min(initial=np.inf)]
        )
        t = estimate[row] + scale * np.linspace(-15, 15, 6001)
        seen = np.diff(stats.norm.cdf(bounds[:, None], t, gamma * scale), axis=0)[0]
        density = stats.norm.pdf(t, truth, scale) * seen
        return integrate.simpson(density[3000:]) / integrate.simpson(density)

    table = pms.load(PATH).summary("exact", level=0.9)
    np.testing.assert_allclose(table["naive_estimate"], estimate)
    np.testing.assert_allclose(table["naive_std_error"], np.sqrt(cov.diagonal()))
    for row, ends in enumerate(table[["lower", "estimate", "upper"]].to_numpy()):
        chances = [chance_above(row, end) for end in ends]
        np.testing.assert_allclose(chances, [0.05, 0.5, 0.95], atol=1e-6)


@pytest.mark.parametrize("tag", FIELDS)
def test_every_type_of_version_1_can_still_be_built(tag):
    records = [{"type": tag, "fields": dict.fromkeys(FIELDS[tag].split())}]
    record = schema.migrate(records, 1)[-1]
    parameters = inspect.signature(schema.class_of(record["type"])).parameters
    stored_as = schema.STORED_AS.get(record["type"], {})
    parameters = {stored_as.get(name, name): each for name, each in parameters.items()}
    required = {name for name, each in parameters.items() if each.default is each.empty}
    assert required <= record["fields"].keys() <= parameters.keys()


def test_every_form_of_version_1_is_still_known():
    assert set(FORMS.split()) <= tree.FORMS.keys()
