"""What a selection says of itself agrees with the rest of the package."""

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.support import weak_data

X, y = weak_data(strength=5.0)


def test_coords_are_those_of_the_model():
    frame = pd.DataFrame(X, columns=pd.MultiIndex.from_product([list("abc"), range(4)]))
    selection = pms.lasso(frame, y, random_seed=1)
    assert selection.selected[0] == ("a", 0)
    assert selection.coords["feature"] == list(selection.model().coords["feature"])


def test_a_union_has_the_randomizations_of_its_parts(tmp_path):
    plain = pms.screen(X, y, top=2, randomization=None)
    union = pms.combine(pms.lasso(X, y, random_seed=1), plain)
    union.save(tmp_path / "union.nc")
    for each in (union, pms.load(tmp_path / "union.nc")):
        assert [type(part) for part in each.randomization] == [pms.ResponseNoise, type(None)]
    assert pms.combine(plain, pms.lasso(X, y, randomization=None)).randomization is None


def test_a_union_has_a_fraction_as_any_randomization_does(tmp_path):
    """Two noises of variance 1/4 average to one of 1/8, and three to one of 1/12."""
    parts = [pms.lasso(X, y, random_seed=seed) for seed in range(3)]
    pair = pms.combine(*parts[:2])
    assert pair.randomization.fraction == pytest.approx(1 / (1 + 1 / 8))
    pms.combine(pair, parts[2]).save(tmp_path / "nested.nc")
    assert pms.load(tmp_path / "nested.nc").randomization.fraction == pytest.approx(12 / 13)
    assert pms.combine(pair, pms.lasso(X, y, randomization=None)).randomization.fraction == 1


def test_what_is_returned_is_exported():
    assert isinstance(pms.lasso(X, y, random_seed=1).held_out, pms.HeldOut)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pms.winners(y, std_errors=1.0, top=1, randomization=pms.Split()),
        lambda: pms.holdout(lambda X, y: [0], X, y, randomization=None),
        lambda: pms.lasso(pms.SufficientStatistics.from_data(X, y), randomization=pms.Split()),
    ],
)
def test_an_unsupported_randomization_has_its_own_error(call):
    with pytest.raises(pms.UnsupportedError):
        call()


def test_an_event_can_be_made_from_estimates_as_in_the_first_release():
    event = pms.SelectionEvent(("a", "b"), np.array([1.0, 2.0]), np.array([0.5, 3.0]))
    assert event.names == ["a", "b"] and event.estimate.tolist() == [1.0, 2.0]
    np.testing.assert_array_equal(event.cov, [[0.25, 0.0], [0.0, 9.0]])
