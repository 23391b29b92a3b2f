import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pm_selective as pms
from tests.support import weak_data

X, y = weak_data()


def test_frequencies_are_the_chances_of_selection():
    replayed = pms.ResponseNoise(0.5, draw=np.ones(60))
    found = pms.screen(X, y, threshold=2.0, sigma=1.0, randomization=replayed)
    z = stats.zscore(X).T @ y / np.sqrt(60)
    chances = stats.norm.cdf(z - 2) + stats.norm.cdf(-z - 2)
    result = pms.stability(found, repeats=500, random_seed=0)
    np.testing.assert_allclose(result.frequencies, chances, atol=3.5 * 0.5 / np.sqrt(500))
    assert "voids the guarantee" in repr(result)


def test_the_seed_repeats_and_the_plot_shows_the_frequencies():
    found = pms.holdout(pms.StabilitySelection(splits=2), X, y, randomization=pms.Split(0.7))
    first = pms.stability(found, repeats=10, random_seed=1)
    assert pms.stability(found, repeats=10, random_seed=1).frequencies.equals(first.frequencies)
    ax = first.plot(Figure().subplots())
    names = [int(text.get_text()) for text in ax.get_yticklabels()]
    bars = sorted(ax.patches, key=lambda bar: bar.get_y())
    assert [bar.get_width() for bar in bars] == first.frequencies[names].tolist()
    assert set(names) == {*found.selected, *np.flatnonzero(first.frequencies)}


def test_nothing_is_ever_selected():
    result = pms.stability(pms.lasso(X, y, penalty=9.0), repeats=2)
    assert "nothing selected" in repr(result)
    assert not result.plot(Figure().subplots()).patches


def test_refusals():
    with pytest.raises(pms.UnsupportedError, match="not randomized"):
        pms.stability(pms.lasso(X, y, randomization=None))
    with pytest.raises(pms.UnsupportedError, match="regression rules"):
        pms.stability(pms.winners(y, std_errors=np.ones(60), top=1))
    with pytest.raises(ValueError, match="repeats"):
        pms.stability(pms.lasso(X, y), repeats=0)
    with pytest.warns(pms.SelectiveWarning, match="same split each time"):
        pms.stability(pms.lasso(X, y, randomization=pms.Split(duplex=True)), repeats=1)
