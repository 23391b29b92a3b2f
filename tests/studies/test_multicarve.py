"""Many draws, merged."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse, stats

import pm_selective as pms
from pm_selective.seeds import as_seed, stream
from tests.support import correlated_design

COLUMNS = ["frequency", "estimate", "lower", "upper", "p_value"]
X = correlated_design(60, 80)
SIGNAL = X[:, [0, 20, 40]] @ [1.2, -0.9, 0.4]
y = SIGNAL + np.random.default_rng(1).standard_normal(60)


def merged(selection, draws=9, **arguments):
    return pms.multicarve(selection, draws=draws, random_seed=3, **arguments)


def findings(table):
    return table.index[table["p_value"] <= 0.05].tolist()


def test_the_table_is_twice_the_median_of_separate_analyses():
    """With sigma estimated, so that the shared estimate must keep its degrees of freedom."""
    cells = np.tile([np.nan, -np.inf, np.inf, np.inf], (9, 80, 1))
    for index, own in enumerate(cells):
        again = pms.lasso(X, y, random_seed=as_seed(stream(3, index)))
        count = len(again.selected)
        own[again.selected] = again.summary("exact", level=1 - 0.1 / (2 * count))[COLUMNS[1:]]
        own[:, 3] *= count
    table = merged(pms.lasso(X, y), level=0.9, method="exact")
    assert list(table.columns) == COLUMNS and table.index.tolist() == list(range(80))
    np.testing.assert_allclose(table["frequency"], np.isfinite(cells[..., 0]).mean(axis=0))
    np.testing.assert_allclose(table["estimate"], pd.DataFrame(cells[..., 0]).median().fillna(0))
    np.testing.assert_allclose(table[["lower", "upper"]], np.median(cells[..., 1:3], axis=0))
    np.testing.assert_allclose(table["p_value"], np.minimum(2 * np.median(cells[..., 3], 0), 1))


def test_a_lone_strong_effect_has_the_normal_interval_at_half_the_level():
    strong = X[:, 0] * 3 + y - SIGNAL
    row = merged(pms.screen(X[:, :1], strong, threshold=2, sigma=1.0)).iloc[0]
    x = X[:, 0] - X[:, 0].mean()
    estimate, reach = x @ strong / (x @ x), stats.norm.isf(0.05 / 4) / np.linalg.norm(x)
    np.testing.assert_allclose(row[:4], [1, estimate, estimate - reach, estimate + reach], 1e-6)


def test_results_follow_the_units_and_signs():
    units = np.logspace(-2, 2, 80) * (-1) ** np.arange(80)
    first = merged(pms.lasso(X, y, sigma=1.0), 6, method="exact")
    second = merged(pms.lasso(X * units, 5 * y, sigma=5.0), 6, method="exact")
    ends = np.sort(second[["lower", "upper"]].to_numpy() * units[:, None] / 5)
    np.testing.assert_allclose(ends, first[["lower", "upper"]], rtol=1e-5)
    np.testing.assert_allclose(second["p_value"], first["p_value"], rtol=1e-5)


def _rules():
    rng, tall = np.random.default_rng(2), correlated_design(150, 8)
    eta = 1.5 * tall[:, 0]
    noisy, counts = eta + rng.standard_normal(150), rng.poisson(np.exp(eta / 2))
    responses = {
        "binomial": rng.binomial(1, stats.logistic.cdf(1.5 * eta)),
        "poisson": counts,
        "quasipoisson": counts,
        "negative_binomial": counts,
        "cox": np.c_[rng.exponential(np.exp(-eta)), rng.random(150) < 0.8],
    }
    rules = {
        family: lambda family=family: pms.lasso(tall, responses[family], family=family)
        for family in responses
    }
    cov = np.linalg.inv(tall.T @ tall)
    return rules | {
        "screen": lambda: pms.screen(X, 2 * X[:, 0] + y - SIGNAL, top=3, sigma=1.0),
        "stepwise": lambda: pms.stepwise(tall, noisy, steps=2),
        "stages": lambda: pms.lasso(tall, noisy, after=pms.screen(tall, noisy, top=4)),
        "union": lambda: pms.combine(pms.lasso(tall, noisy), pms.screen(tall, noisy, top=2)),
        "split": lambda: pms.holdout(lambda X, y: [0, 1], tall, noisy, randomization=pms.Split()),
        "sparse": lambda: pms.lasso(sparse.csr_array(tall), noisy),
        "estimates": lambda: pms.lasso(pms.Estimates(cov @ tall.T @ noisy, cov)),
    }


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize("name", _rules())
def test_it_follows(name):
    table = merged(_rules()[name](), 5, groups=0.99)
    assert table["p_value"].idxmin() == 0 and table["p_value"][0] < 1e-4
    assert table["frequency"][0] == 1
    assert table["lower"][0] * table["upper"][0] > 0
    assert not table.isna().any(axis=None) and "Assumes" in repr(table)


def test_kept_columns_are_in_every_draw():
    table = merged(pms.lasso(X, y, sigma=1.0, keep=[5]))
    assert table["frequency"][5] == 1 and findings(table) == [0, 20]
    assert -np.inf < table["lower"][5] < 0 < table["upper"][5] < np.inf


@pytest.mark.slow
def test_a_loaded_selection_gives_the_same_table(tmp_path):
    (selection := pms.lasso(X, y)).save(tmp_path / "lasso.nc")
    pd.testing.assert_frame_equal(merged(pms.load(tmp_path / "lasso.nc"), 3), merged(selection, 3))


@pytest.fixture(scope="module")
def copies():
    """Three near copies in other units and signs, which all score alike."""
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(X[:, 3:12], columns=list("abcdefghi"))
    for name, unit in {"x": 1.0, "minus": -1.0, "cents": 100.0}.items():
        frame[name] = unit * (X[:, 60] + 1e-4 * rng.standard_normal(60))
    noise = pms.GradientNoise()
    return pms.screen(frame, 2 * X[:, 60] + y - SIGNAL, top=1, sigma=1.0, randomization=noise)


@pytest.mark.filterwarnings("ignore:.* draws gave warnings")
def test_near_copies_split_their_votes_unless_they_are_a_group(copies):
    assert findings(merged(copies, 60)) == []
    table, label = merged(copies, 60, groups=0.9), "x | minus | cents"
    assert findings(table) == [label] and table["frequency"][label] == 1
    unit = {"x": 1, "minus": -1, "cents": 100}[table.attrs["groups"][label][0]]
    lower, upper = np.sort(unit * table.loc[label, ["lower", "upper"]].to_numpy())
    assert 1 < lower < 2 < upper < 3
    named = merged(copies, 60, groups={"copies": ["x", "minus", "cents"]})
    np.testing.assert_array_equal(named, table)
    assert findings(named) == ["copies"]


def test_clusters_do_not_chain():
    chain = correlated_design(60, 30, 0.95)
    groups = merged(pms.lasso(chain, y, sigma=1.0), 1, groups=0.8).attrs["groups"].values()
    assert sorted(j for members in groups for j in members) == list(range(30))
    correlation = np.abs(np.corrcoef(chain.T))
    for one in groups:
        for other in groups:  # each group is tight, and no two could be joined
            assert (correlation[np.ix_(one, other)].min() >= 0.8) == (one is other)


def test_a_verdict_near_the_line_is_marked():
    x = stats.zscore(X[:, :2])
    x[:, 1] = stats.zscore(x[:, 1] - x[:, 0] * np.mean(x[:, 0] * x[:, 1]))
    # The second column passes the threshold in half of the draws, and is then significant.
    noise = pms.ResponseNoise(0.05)
    selection = pms.screen(x, x @ [60, 8] / 60**0.5, threshold=8, sigma=1.0, randomization=noise)
    table = merged(selection, 40)
    assert table.attrs["unsettled"] == [1]
    assert [line[0] for line in repr(table).splitlines() if line.endswith("?")] == ["1"]


def test_the_report_and_the_plot():
    table = merged(pms.lasso(pd.DataFrame(X * 10).add_prefix("g"), y, sigma=1.0), 20)
    text = repr(table)
    assert "simultaneous 95%" in text and "not shown" in text and "g20" in table._repr_html_()
    assert max(map(len, text.splitlines())) <= 80
    assert "g79" in repr(table.loc[["g79"]]) and "Assumes" in repr(table.loc[["g79"]])
    assert "Assumes" not in repr(table * 2)
    assert repr(pickle.loads(pickle.dumps(table))) == text
    assert json.loads(json.dumps(table.attrs))["random_seed"] == 3
    ax = table.plot(Figure().subplots())
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[:2] == ["g0", "g20"]
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(drawn, table.loc[names[:2], ["lower", "upper"]])


def test_nothing_is_ever_selected():
    table = merged(pms.lasso(X, y, sigma=1.0, penalty=9.0), 2)
    assert (table == [0, 0, -np.inf, np.inf, 1]).all(axis=None)
    assert "None of them is a finding" in repr(table)
    assert table.plot(Figure().subplots()).get_yticklabels()


def test_draws_without_a_table_count_against_every_finding():
    with pytest.raises(pms.UnsupportedError, match="None of the 2 draws gave a table"):
        merged(pms.screen(X, y, top=70, sigma=1.0), 2)
    with pytest.warns(pms.SelectiveWarning, match="of 9 draws gave no table"):
        table = merged(pms.screen(X[:12, :20], y[:12], threshold=0.8, sigma=1.0), method="exact")
    assert "gave no table" in repr(table) and not table.isna().any(axis=None)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (None, 'not randomized.*randomization="auto"'),
        (pms.ResponseNoise(draw=np.cos(np.arange(60))), "was fixed.*without draw="),
        (pms.Split(rows=range(40)), "was fixed"),
        (pms.Split(duplex=True), "was fixed"),
    ],
)
def test_a_selection_whose_draws_would_not_differ_is_refused(noise, message):
    with pytest.raises(pms.UnsupportedError, match=message):
        pms.multicarve(pms.lasso(X, y, sigma=1.0, randomization=noise))


@pytest.mark.parametrize(
    "bad", [{"draws": 0}, {"level": 95}, {"groups": 1.5}, {"groups": True}, {"method": "best"}]
)
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        pms.multicarve(pms.lasso(X, y, sigma=1.0), **bad)


@pytest.mark.slow
def test_the_family_wise_error_is_held_where_naive_tables_fail():
    errors = {"exact": [], "naive": []}
    for repeat in range(60):
        rng = np.random.default_rng([7, repeat])
        found = pms.screen(X, rng.standard_normal(60), top=1, sigma=1.0, random_seed=rng)
        for method, own in errors.items():
            own.append(
                bool(findings(pms.multicarve(found, draws=5, method=method, random_seed=rng)))
            )
    assert np.mean(errors["exact"]) <= 0.05 and np.mean(errors["naive"]) > 0.15
