"""No rule or family of the package is left out of the checks."""

import inspect

import pm_selective as pms
from pm_selective.families import FAMILIES
from tests.checks.cases import CASES, FIRST


def test_every_rule_has_a_line():
    names = {name for name in pms.__all__ if name.islower()}
    functions = [each for name in names if inspect.isfunction(each := getattr(pms, name))]
    rules = {each.__name__ for each in functions if ".rules." in inspect.unwrap(each).__module__}
    checked = {case.selection._record.call.rule for case in FIRST}
    assert "lasso" in rules
    # The record of from_sklearn names the lasso that it runs.
    # The rules for a treatment have other targets, and the same checks in their own tests.
    apart = {"from_sklearn", "treatment_effect", "moderators"}
    assert not rules - checked - apart, "Add a line to tests/checks/rules.py."


def test_every_family_has_a_line():
    checked = {getattr(case.family.family, "name", case.family.family) for case in CASES}
    assert not FAMILIES.keys() - checked, "Add a line to tests/checks/families.py."
