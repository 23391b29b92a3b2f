"""A keyword from another library is refused with our name for it."""

import inspect
import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from typing import TypeVar, cast

from pm_selective.errors import FROM_A_FIT, held_back, quoted, warn

_Function = TypeVar("_Function", bound=Callable[..., object])
_Instance = TypeVar("_Instance")

# Keywords of other libraries, with ours for them: the first that the call has.
_FOREIGN = {
    "alpha C lam lambda lambda_ lmbda": ("penalty",),
    "alphas lambdas n_alphas nlambda": ("grid",),
    "alpha conf_level confidence confidence_level ci hdi_prob ci_prob": ("level",),
    "alpha q": ("fdr",),
    "l1_ratio L1_wt l2": ("ridge",),
    "random_state seed rng": ("random_seed",),
    "weights weight w var_weights freq_weights weights_col": ("sample_weight",),
    "penalty_factor": ("penalty_weights",),
    "groups group cluster cluster_col": ("clusters",),
    "exposure": ("offset",),
    "ties": ("family",),
    "fit_intercept add_constant": ("intercept",),
    "normalize scale standardise": ("standardize",),
    "nfolds n_folds folds n_splits foldid": ("cv",),
    "cov_type vcov robust": ("covariance",),
    "covariance vcov": ("cov",),
    "na_action na_rm dropna nan_policy": ("missing",),
    "k n_features_to_select max_features max_steps maxsteps": ("steps", "top"),
    "se sd stderr bse sigma": ("std_errors", "sigma"),
    "train_size test_size frac": ("fraction",),
    "stratify": ("strata",),
    "formula endog target response duration_col event_col status": ("y",),
    "exog x df": ("X",),
    "exog x X newdata newx": ("X_new",),
    "nsim n_sim n_boot n_iter B": ("repeats",),
    "cores n_cores workers": ("n_jobs",),
    "verbose": ("progressbar",),
}
# What only a model that was fitted elsewhere can have.
_OF_FITS = ("strata", "entry", "entry_col", "start_col", "maxlags", "cov_kwds", "re_formula")
# Where the value does not carry over.
_CONVERSIONS = {
    ("alpha", "penalty"): "on the scale of scikit-learn's alpha (glmnet's alpha is set by ridge=)",
    ("alpha", "level"): "which is 1 - alpha",
    ("C", "penalty"): "which is 1 / (n * C)",
    ("l1_ratio", "ridge"): "with ridge=alpha * (1 - l1_ratio) and penalty=alpha * l1_ratio",
    ("L1_wt", "ridge"): "with ridge=alpha * (1 - L1_wt) and penalty=alpha * L1_wt",
    ("exposure", "offset"): "which is log(exposure)",
    ("ties", "family"): 'as in family=pms.Cox(ties="breslow")',
    ("foldid", "cv"): "as in cv=sklearn.model_selection.PredefinedSplit(foldid)",
    (
        "cov_type",
        "covariance",
    ): 'which is "sandwich" for HC0 to HC3; for "cluster", pass '
    "clusters=; and for any other, give the rule pms.Estimates.from_fit(fit)",
    ("robust", "covariance"): 'as in covariance="sandwich"',
    **dict.fromkeys(
        [("duration_col", "y"), ("event_col", "y"), ("status", "y")],
        'as in y=("time", "event") with family="cox"',
    ),
    ("test_size", "fraction"): "which is 1 - test_size",
    ("freq_weights", "sample_weight"): "but those are precisions: repeat the rows for frequencies",
}


def _ours(keyword: str, known: Collection[str]) -> str:
    for foreign, names in _FOREIGN.items():
        for name in names if keyword in foreign.split() else ():
            if name in known:
                note = _CONVERSIONS.get((keyword, name))
                return f"Here it is {name}=" + (f", {note}." if note else ".")
    if keyword in _OF_FITS and not {"family", "ties"}.isdisjoint(known):
        return f"Leave it out. {FROM_A_FIT}"
    if close := get_close_matches(keyword, list(known), 1, 0.7):
        return f"Did you mean {close[0]}=?"
    return f"It takes {quoted(known, len(known))}."


def refuse_unknown(call: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise a `TypeError` that gives our name for each keyword that is not ``known``."""
    if unknown := [keyword for keyword in given if keyword not in known]:
        raise TypeError(
            " ".join(f"{call} has no argument {name!r}. {_ours(name, known)}" for name in unknown)
        )


def explains_keywords(function: _Function) -> _Function:
    """Decorate a public call, so that an unknown keyword is answered with our name for it.

    The call itself, and its signature, stay as they are written.
    """
    parameters = inspect.signature(function).parameters.values()
    names = (each.name for each in parameters if each.kind != each.VAR_POSITIONAL)
    known = [name for name in names if name not in ("self", "cls")]
    title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(function)
    def call(*args: object, **keywords: object) -> object:
        refuse_unknown(title, keywords, known)
        return function(*args, **keywords)

    return cast(_Function, call)


def lacks(names: str, instead: str) -> Callable[[_Function], _Function]:
    """Decorate a call that lacks these arguments, which the advice of shared code may name.

    Any such error or warning then ends by saying which call to use ``instead``.
    """
    pattern = re.compile(rf"\b(?:{'|'.join(names.split())})=")

    def completed(message: str) -> str:
        # Advice that names another call means the arguments of that one.
        found = dict.fromkeys(pattern.findall(re.split(r"pms\.[a-z_]+\(", message)[0]))
        return f"{message} This call has no {' or '.join(found)}: {instead}." if found else message

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def call(*args: object, **keywords: object) -> object:
            try:
                with held_back() as said:
                    return function(*args, **keywords)
            except ValueError as error:
                if error.args and isinstance(error.args[0], str):
                    error.args = (completed(error.args[0]), *error.args[1:])
                raise
            finally:
                for message in said:
                    warn(completed(message))

        return cast(_Function, call)

    return decorate


def explains_fields(kind: type[_Instance]) -> type[_Instance]:
    """Decorate a public dataclass, whose generated constructor cannot be decorated directly."""
    kind.__init__ = explains_keywords(kind.__init__)  # type: ignore[method-assign]
    return kind
