"""Every rule takes ``data=``, and a foreign keyword gets our name for it."""

import inspect
import pickle
import re

import numpy as np
import pytest
from sklearn.model_selection import PredefinedSplit

import pm_selective as pms
from tests.data.samples import clinic

DATA = clinic()
FEATURES = DATA[["age", "dose"]]
RULES = [
    name
    for name in pms.__all__
    if inspect.isfunction(rule := getattr(pms, name))
    and {"X", "y"} <= set(inspect.signature(rule).parameters)
]


@pytest.mark.parametrize("name", RULES)
def test_every_rule_shows_data_and_can_be_pickled(name):
    rule = getattr(pms, name)
    assert "data" in inspect.signature(rule).parameters
    assert re.search(r"^(X, y, )?data$", inspect.getdoc(rule), re.M)
    assert pickle.loads(pickle.dumps(rule)) is rule


def test_data_takes_the_place_of_x():
    expected = pms.lasso(FEATURES, DATA.y, random_seed=1)._record.data
    for selection in (
        pms.lasso("y ~ age + dose", data=DATA),
        pms.screen(y="y", data=DATA[["age", "dose", "y"]], top=1),
        pms.stepwise(y=DATA.y, data=FEATURES, steps=1),
        pms.holdout(lambda X, y: ["age"], "y ~ age + dose", data=DATA),
        pms.lasso(FEATURES, DATA.y, data=None),
    ):
        assert selection._record.data.same_data(expected)
    with pytest.raises(TypeError, match="data= takes the place of X"):
        pms.lasso(FEATURES, "y", data=DATA)


@pytest.mark.parametrize(
    ("call", "keyword", "value", "ours"),
    [
        (lambda **k: pms.lasso(FEATURES, DATA.y, **k), "alpha", 0.1, "penalty"),
        (lambda **k: pms.lasso(FEATURES, DATA.y, **k), "penality", 0.1, "penalty"),
        (lambda **k: pms.lasso(FEATURES, DATA.y, **k), "random_state", 1, "random_seed"),
        (lambda **k: pms.stepwise(FEATURES, DATA.y, **k), "weights", DATA.age + 1, "sample_weight"),
        (lambda **k: pms.winners([1, 3], top=1, **k), "se", 1.0, "std_errors"),
        (lambda **k: pms.lasso_many(FEATURES, DATA[["y"]], **k), "alpha", 0.1, "penalty"),
        (lambda **k: pms.winners([3], std_errors=1, top=1).summary(**k), "alpha", 0.1, "level"),
        (pms.Split, "train_size", 0.5, "fraction"),
        (
            lambda **k: pms.SufficientStatistics.from_data(FEATURES, DATA.y, **k),
            "weights",
            DATA.age + 1,
            "sample_weight",
        ),
    ],
)
def test_a_foreign_keyword_gets_ours(call, keyword, value, ours):
    with pytest.raises(TypeError, match=rf"no argument '{keyword}'\. [\w ]+ {ours}="):
        call(**{keyword: value})
    call(**{ours: value})


@pytest.mark.parametrize("keyword", ["foldid", "cv"])
def test_labels_of_folds_are_pointed_to_a_splitter(keyword):
    labels = np.arange(len(DATA)) % 3
    with pytest.raises((TypeError, ValueError), match="PredefinedSplit"):
        pms.lasso(FEATURES, DATA.y, penalty="cv", **{keyword: labels})
    pms.lasso(FEATURES, DATA.y, penalty="cv", cv=PredefinedSplit(labels), random_seed=1)
