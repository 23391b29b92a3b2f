"""What a formula's text refers to outside the table, and advice where it cannot be applied."""

import builtins
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.context import capture_context

from pm_selective.errors import FROM_A_FIT, users_level

_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_CLUSTERS = (
    'Pass the labels of dependent rows as clusters="g", or add fixed effects with C(g). '
    f"{FROM_A_FIT} For Bambi or PyMC, that is Estimates.from_posterior."
)
_TRIALS = "Put the successes before the '~', and pass successes plus failures as trials=."
# Habits from R, each with its counterpart here.
_HABITS = {
    r"\(\s*[01]\b[^()]*\||~[^(){}]*\||\+\s*\([^()]*\|": f"There are no random effects. {_CLUSTERS}",
    r"\b(cluster|frailty)\(": _CLUSTERS,
    r"\b(cbind|trials)\(|^\s*(p|prop|proportion)\(": _TRIALS,
    r"\|\s*weights\(": "Pass the weights as sample_weight=.",
    r"\bifelse\(": "Write np.where(condition, a, b).",
    r"^\s*Surv\((?:[^(),]*,){2}": (
        f"There are no late entries: Surv takes a time and an event. {FROM_A_FIT}"
    ),
    r"^[^~(]*\+[^~]*~": f"Are those successes and failures? {_TRIALS}",
    r"(?<!C\()np\.(where|select)\([^~]*,\s*['\"]": "Give numbers, or a category with C(...).",
    r"\bfactor\(": "Write C(x) for categories.",
    r"\bstrata\(": f"There are no strata. Add the column as a feature, with C(x). {FROM_A_FIT}",
    r"[\w)]\([^()]*\^|\{[^{}]*\^": "Inside a function, write a power as x**2.",
    r"\b(s|ns)\(": "Write a spline as bs(x, df=4) or cr(x, df=4).",
    r"(?<![.\w])(sqrt|log1p|sin|cos)\(": "NumPy's functions are np.sqrt(x) and so on.",
}


def _survival(time: pd.Series, event: pd.Series) -> dict[str, pd.Series]:
    if not all(np.asarray(part).dtype.kind in "biuf" for part in (time, event)):
        raise ValueError("Surv takes numbers. For an event as text, write status == 'dead'.")
    return {"time": time, "event": event}


def _offset(values: pd.Series) -> pd.Series:
    return values


def functions_for(text: str, n_rows: int) -> dict[str, object]:
    """Return the functions and constants that a formula may name: ours, and the user's own.

    A formula is code, and as in R and statsmodels it sees the names of the place where it was
    written. Those never hide a name that has a meaning already. Values for each row are left out,
    as they would escape the checks on labels and on missing values.
    """
    scope = capture_context(users_level() - 1) or {}
    found = {
        name: scope[name]
        for name in re.findall(r"(?<![.\w])[^\W\d]\w*", text)
        if name in scope and name not in TRANSFORMS and not hasattr(builtins, name)
    }
    own = {name: value for name, value in found.items() if not _has_rows(value, n_rows)}
    return own | {"offset": _offset, "Surv": _survival}


def _has_rows(value: object, n_rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == n_rows
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and np.array_equal(shape[:1], [n_rows])


def habit(text: str) -> str:
    """Return advice on any habit from R that the formula shows, or an empty string."""
    text = re.sub("`[^`]*`", "name", text)
    return " ".join(cure for pattern, cure in _HABITS.items() if re.search(pattern, text))


def advice(text: str, names: Sequence[Hashable], error: Exception) -> str:
    """Explain why formulaic refused this formula, and how to cure it."""
    cause = _COLOURS.sub("", str(error))
    if cure := habit(text):
        return f"{cure} {cause}"
    awkward = [name for name in names if isinstance(name, str) and not name.isidentifier()]
    if any(name and name in re.sub("`[^`]*`", "", text) for name in awkward):
        return f"Put names that are not single words in backticks. {cause}"
    if "NameError" in cause:
        return f"Whatever has a value for each row must be one of those columns. {cause}"
    return cause
