from xml.etree import ElementTree

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.support import weak_data

X, y = weak_data(strength=5.0)


def cells(selection):
    rows = ElementTree.fromstring(selection._repr_html_()).iter("tr")
    return {key.text: value.text for key, value in rows}


def test_text_and_html_say_what_was_done():
    selection = pms.lasso(X, y, penalty=0.25, sigma=1.5, random_seed=7)
    assert cells(selection) == {
        "selected": ", ".join(map(str, selection.selected)),
        "penalty": "0.25",
        "sigma": "1.5 (given)",
        "randomization": "ResponseNoise(0.8)",
        "random_seed": "7",
        "guarantee": "exact, for independent normal errors with the given sigma",
    }
    title, *lines = repr(selection).splitlines()
    assert title == f"Selection by lasso: {len(selection.selected)} of 12 features selected"
    assert dict(line.split(maxsplit=1) for line in lines) == cells(selection)


def test_estimates_and_splits_weaken_the_guarantee():
    shown = cells(pms.lasso(X, y, randomization=pms.Split(0.75), random_seed=1))
    assert shown["penalty"].endswith("(theory)")
    assert "from the residuals of least squares" in shown["sigma"]
    assert shown["randomization"].endswith("saw 45 of 60 rows")
    assert shown["guarantee"].startswith("asymptotic, because sigma is estimated (the intervals")
    assert "degrees of freedom) and a split" in shown["guarantee"]


def test_other_rules_show_their_settings():
    winners = pms.winners([1.0, 3.0, 2.0], std_errors=[1.0] * 3, top=2)
    assert "2 of 3 estimates" in repr(winners)
    assert cells(winners)["top"] == "2"
    assert "sigma" not in cells(winners)
    assert cells(pms.from_sklearn(Lasso(0.2).fit(X, y), X, y))["estimator"] == "Lasso(alpha=0.2)"


def test_names_are_escaped():
    name = '<b>"cost" & $ per $</b>'
    selection = pms.lasso(pd.DataFrame(X).rename(columns={0: name}), y, random_seed=1)
    assert cells(selection)["selected"].startswith(name)
    assert "mathjax_ignore" in selection._repr_html_()


def test_no_and_many_names():
    assert "nothing selected" in repr(pms.lasso(X, y, penalty=100.0, random_seed=1))
    many = pms.winners(np.arange(100.0), std_errors=np.ones(100), top=70)
    assert cells(many)["selected"].endswith("69, and 30 more")
    assert max(map(len, repr(many).splitlines())) <= 80


def test_the_guarantee_says_how_a_split_is_used():
    first = pms.holdout(lambda X, y: [0, 3], X, y, randomization=pms.Split(), sigma=1.0)
    assert first.guarantee.startswith("exact") and first.guarantee.endswith("held-out rows")
    assert "a split of the rows is treated as normal" in pms.lasso(X, y, after=first).guarantee
    assert pms.lasso(X, y, randomization=pms.Split(duplex=True)).guarantee.startswith("exact t")
