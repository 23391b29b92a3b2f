"""Absorbed fixed effects, beside least squares with their indicators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pm_selective as pms
from pm_selective.families import absorbed
from tests.calibration import assert_calibrated, simulate

pytestmark = pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")

FORMULA = "y ~ d + a + b + c"


def panel(seed=0, firms=40, years=5):
    """An unbalanced panel, in which d and y both follow the firm's level."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((firms * years, 4)), columns=list("dabc"))
    data["firm"], data["year"] = np.divmod(np.arange(len(data)), years)
    level = 2 * rng.standard_normal(firms)[data["firm"]] + 0.5 * data["year"]
    data["d"] += level
    data["y"] = 0.5 * data["d"] + 0.6 * data["a"] + level + rng.standard_normal(len(data))
    data["w"], data["shift"] = rng.uniform(0.5, 2, len(data)), rng.integers(0, 3, len(data))
    return data.sample(frac=0.9, random_state=seed)


@pytest.mark.parametrize("sets", [["firm"], ["year", "firm"], ["year", "firm", "shift"]])
@pytest.mark.parametrize("most_direct", [1000, 0])
def test_the_fit_and_its_degrees_of_freedom_are_those_with_indicators(
    sets, most_direct, monkeypatch
):
    monkeypatch.setattr(absorbed, "_MOST_DIRECT", most_direct)
    data = panel()
    selection = pms.lasso(data, FORMULA, absorb=sets, sample_weight="w", keep=list("dabc"))
    fit = smf.wls(
        FORMULA + "".join(f" + C({each})" for each in sets), data, weights=data["w"]
    ).fit()
    table = selection.summary("naive")
    assert_allclose(table["estimate"], fit.params[table.index], atol=1e-8)
    assert_allclose(table["naive_std_error"], fit.bse[table.index], atol=1e-8)
    assert f"{fit.df_resid:.0f} degrees" in selection.sigma_source
    assert_allclose(selection.design, data[list("dabc")], atol=1e-10)


def test_effects_within_clusters_give_the_jackknife_of_the_clusters():
    data = panel()
    selection = pms.lasso(data, FORMULA, absorb="firm", clusters="firm", keep=list("dabc"))
    table = selection.summary("naive")

    def slopes(rows):
        within = rows[list("dabcy")] - rows.groupby("firm")[list("dabcy")].transform("mean")
        return np.linalg.lstsq(within[list("dabc")], within["y"])[0]

    changes = [slopes(data[data["firm"] != each]) - slopes(data) for each in range(40)]
    assert_allclose(table["estimate"], smf.ols(f"{FORMULA} + C(firm)", data).fit().params[-4:])
    assert_allclose(table["naive_std_error"], np.linalg.norm(changes, axis=0))


def test_pairs_have_the_sandwich_of_their_differences():
    data = panel(firms=300, years=2).sort_index()
    data = data[data.duplicated("firm", keep=False)]
    table = pms.lasso(data, "y ~ d", absorb="firm", covariance="sandwich", keep="d").summary(
        "naive"
    )
    fit = smf.ols("y ~ d - 1", data.groupby("firm").diff().dropna()).fit(cov_type="HC3")
    assert_allclose(table["naive_std_error"], fit.bse, rtol=0.02)


@pytest.mark.parametrize("options", [{}, {"penalty": "cv"}, {"randomization": pms.Split(0.7)}])
def test_any_effects_can_be_added_to_the_data(options, tmp_path):
    data = panel()
    effects = 50 * np.sin(data["firm"]) + data["year"] ** 2
    moved = data.assign(y=data["y"] + effects, b=data["b"] - effects)
    first, second = (
        pms.lasso(each, FORMULA, absorb=["firm", "year"], random_seed=1, **options)
        for each in (data, moved)
    )
    second.save(tmp_path / "panel.nc")
    assert {"d", "a"} <= set(first.selected)
    assert_allclose(
        first.summary("exact"), pms.load(tmp_path / "panel.nc").summary("exact"), atol=1e-5
    )


def test_labels_come_in_any_form():
    data = panel()
    X, labels = data[list("dabc")], data[["firm", "year"]]
    wanted = pms.lasso(X.join(labels), data["y"], absorb=["firm", "year"], random_seed=1)
    for given in (labels, labels.to_numpy(), [labels["firm"].astype(str), labels["year"].tolist()]):
        found = pms.lasso(X, data["y"], absorb=given, random_seed=1)
        assert_allclose(found.summary("exact"), wanted.summary("exact"))


def test_what_cannot_be_done_is_said():
    data = panel()
    with pytest.warns(pms.SelectiveWarning, match="'firm' determine are left out: 'size'"):
        found = pms.lasso(data.assign(size=data["firm"] ** 2), "y ~ d + size", absorb="firm")
    with pytest.raises(pms.UnsupportedError, match="needs the fixed effects"):
        found.predict(data)
    with pytest.raises(pms.UnsupportedError, match=r'keep="C\(firm\)"'):
        pms.lasso(data, "I(y > 0) ~ d + a", absorb="firm", family="binomial")
    with pytest.raises(ValueError, match="nothing to select from"):
        pms.lasso(data, FORMULA, absorb=data.index.to_numpy())
    with pytest.raises(ValueError, match="determine y"):
        pms.lasso(data.assign(y=data["firm"] / 7), FORMULA, absorb="firm")
    with pytest.raises(ValueError, match=r"missing values .* in absorb"):
        pms.lasso(data, FORMULA, absorb=data["firm"].where(data["firm"] > 0))
    with pytest.raises(ValueError, match="other data"):
        pms.lasso(data, "y ~ d", after=pms.lasso(data, "y ~ d", absorb="firm"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("years", "options"),
    [(5, {"clusters": "firm"}), (2, {"randomization": pms.Split(0.7)})],
)
def test_intervals_cover_where_the_naive_ones_do_not(years, options):
    firm = np.repeat(np.arange(80), years)

    def analyse(rng):
        level = 2 * rng.standard_normal(80)[firm]
        X = rng.standard_normal((len(firm), 10))
        errors = rng.standard_normal((80, years))
        if "clusters" in options:  # random walks, which no fixed effect makes independent
            X, errors = X.reshape(80, years, -1).cumsum(axis=1).reshape(X.shape), errors.cumsum(1)
        X += level[:, None]
        mean = 0.08 * X[:, 0] + level
        data = pd.DataFrame(X).add_prefix("x").assign(firm=firm, y=mean + errors.ravel())
        selection = pms.lasso(data, "y", absorb="firm", random_seed=rng, **options)
        within = selection.design - selection.design.groupby(firm).transform("mean")
        return selection, np.linalg.lstsq(within, mean)[0]

    assert_calibrated(simulate(analyse, ["exact"], 150), 0.01)
