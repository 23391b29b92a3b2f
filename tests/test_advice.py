"""Advice works: following a refusal's words leads to a result, and never back to that refusal."""

import inspect
import re

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import pm_selective as pms
from pm_selective.errors import held_back
from pm_selective.events.line_search import LineSearch
from tests.simulations.doubts import costs, response, series

RULES = {
    "lasso": {},
    "screen": {"top": 2},
    "slope": {},
    "lar": {"steps": 2},
    "stepwise": {"steps": 2},
    "group_lasso": {},
    "best_model": {"candidates": [[0], [0, 1], [2]]},
    "select": {"selector": lambda X, y: [0], "budget": 20},
    "holdout": {"selector": lambda X, y: [0]},
}
NOISES = ("ResponseNoise", "ResidualNoise", "GradientNoise", "Split")
FAMILIES = ("gaussian", "gaussian", "binomial", "poisson", "negative_binomial", "cox")


def drawn_call(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    rule, family, X = pick(*RULES), pick(*FAMILIES), rng.standard_normal((100, 3))
    y = response(rng, family, 0.8 * X[:, 0])
    given = {"X": X, "y": y, "family": family, "random_seed": 0}
    given["randomization"] = pick("auto", None, *(getattr(pms, name)() for name in NOISES))
    given |= pick({}, {}, {"covariance": "sandwich"}, {"clusters": np.arange(100) // 2})
    given |= pick({}, {}, {"keep": [2]}, {"absorb": np.arange(100) % 3}, {"after": True})
    given |= pick({}, {"condition_on": "variable" if rule == "lasso" else "selected"})
    if given.get("after"):
        shared = {key: given[key] for key in ("family", "clusters", "covariance") if key in given}
        given["after"] = pms.screen(X, y, top=3, random_seed=1, **shared)
    elif family == "gaussian" and rng.random() < 0.15:
        given |= {"X": pms.SufficientStatistics.from_data(X, y), "y": None}
    return rule, given | {"data": (X, y)}


def run(rule, given):
    """Return the selection, or the words of its refusal."""
    function = getattr(pms, rule)
    known = inspect.signature(function).parameters.keys() - {"data"}
    try:
        return function(**RULES[rule], **{key: given[key] for key in given.keys() & known})
    except ValueError as error:
        return str(error)


def proposals(rule, given, message):
    """Read the changes to the call that a refusal proposes, after its first sentence."""
    advice, found = message.partition(". ")[2].partition("Or fit the model")[0], []
    for name in dict.fromkeys(re.findall("|".join(NOISES), advice)):
        found.append((rule, given | {"randomization": getattr(pms, name)()}))
    if re.search(r"randomization=None|or None", advice):
        found.append((rule, given | {"randomization": None}))
    if 'randomization at "auto"' in advice:
        found.append((rule, given | {"randomization": "auto"}))
    for name, value in re.findall(r'\b(covariance|condition_on)="(\w+)"', advice):
        found.append((rule, given | {name: value}))
    for name in re.findall(r"[Ll]eave (\w+)=? out", advice):
        found += [(rule, {key: given[key] for key in given.keys() - {name}})] * (name in given)
    if others := re.search(r"Use (lasso[\w, ]*)", advice):
        plain = {key: given[key] for key in given.keys() - {"condition_on"}}
        found += [(name, plain) for name in re.findall("|".join(RULES), others[1])]
    if "X and y themselves" in advice:
        found.append((rule, given | dict(zip("Xy", given["data"], strict=True))))
    if "give the rule pms.Estimates" in message and not found:
        return None  # another model is the cure, which is beyond this test
    return found


def follow(rule, given, before=()):
    """Follow every proposal to a result, and return the refusals from which there is no way on."""
    result = run(rule, given)
    if not isinstance(result, str):
        return []
    if result in before:
        return [(rule, "circle", *before, result)]
    if (found := proposals(rule, given, result)) == []:
        return [(rule, "no cure", result)]
    return [bad for each in found or () for bad in follow(*each, (*before, result))]


@pytest.mark.parametrize("first", [0, pytest.param(40, marks=pytest.mark.slow)])
def test_each_refusal_of_a_drawn_call_leads_to_a_result(first):
    with held_back():
        calls = [drawn_call(np.random.default_rng(seed)) for seed in range(first, 6 * first + 40)]
        assert sum(isinstance(run(*call), str) for call in calls[:20]) >= 3
        failed = {bad for call in calls for bad in follow(*call)}
    assert not failed, "\n\n".join(map(str, sorted(failed)))


@pytest.mark.slow
def test_each_method_that_a_refusal_names_gives_a_table():
    followed = 0
    for seed in range(25):
        with held_back():
            if isinstance(selection := run(*drawn_call(np.random.default_rng(seed))), str):
                continue
            try:
                selection.summary("hybrid")
            except pms.UnsupportedError as error:
                named = set(re.findall(r"'(\w+)'", str(error).rpartition("These do:")[2]))
                for method in named & {"exact", "approx_mle", "holdout", "naive"}:
                    assert not selection.summary(method).isna().any(axis=None)
                    followed += 1
    assert followed > 15


def test_a_method_is_refused_before_any_reruns(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 3))
    y = response(rng, "poisson", 0.6 * X[:, 0])
    selection = pms.group_lasso(X, y, family="poisson", randomization=None, random_seed=1)
    monkeypatch.setattr(LineSearch, "repeats", lambda *_: pytest.fail("The rule was run again."))
    with pytest.raises(pms.UnsupportedError, match="These do: 'exact'"):
        selection.summary("sov")


@pytest.mark.slow
def test_advice_says_which_call_has_an_argument_that_this_one_lacks():
    values = series(np.random.default_rng(0), 0.9, 4)
    X, y = values[:, 1:], values[:, 0] + values[:, 1]
    with pytest.warns(pms.SelectiveWarning, match=r"has no clusters=: .*pms\.select") as caught:
        pms.from_sklearn(Lasso(0.1).fit(X, y), X, y)
    assert caught[0].filename == __file__
    with pytest.warns(pms.SelectiveWarning, match=r"has no clusters=: use pms\.lasso"):
        pms.SelectiveLasso(method="exact", random_state=0).fit(X, y)


@pytest.mark.parametrize("rule", ["lasso", "holdout"])
def test_the_cure_of_a_warning_suits_the_rule(rule):
    X, y, given, _ = costs("poisson")(np.random.default_rng(0))
    with held_back() as said:
        run(rule, given := given | {"X": X, "y": y, "random_seed": 0})
    cure = proposals(rule, given, said[0])[-1][1]
    if "ResidualNoise" in said[0]:
        cure["randomization"] = pms.ResidualNoise(0.8)
    with held_back() as said:
        assert run(rule, cure).selected
    assert not said
