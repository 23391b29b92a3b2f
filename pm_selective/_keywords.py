"""What every public call does with its keywords: ``data=``, and our name for a foreign one."""

import inspect
import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from typing import TypeVar, cast

from pm_selective.errors import quoted

_Public = TypeVar("_Public")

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
    ("cov_type", "covariance"): 'which is "sandwich" for HC0 to HC3; for "cluster", pass clusters=',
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
    if close := get_close_matches(keyword, list(known), 1, 0.7):
        return f"Did you mean {close[0]}=?"
    return f"It takes {quoted(known, len(known))}."


def refuse_unknown(call: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise a `TypeError` that gives our name for each keyword that is not ``known``."""
    if unknown := [keyword for keyword in given if keyword not in known]:
        raise TypeError(
            " ".join(f"{call} has no argument {name!r}. {_ours(name, known)}" for name in unknown)
        )


def _with_data(
    signature: inspect.Signature, args: tuple[object, ...], keywords: dict[str, object]
) -> inspect.BoundArguments:
    """``data`` becomes ``X``, and the formula or the response's name ``y``."""
    data = keywords.pop("data")
    bound = signature.bind_partial(*args, **keywords)
    if data is None:
        return bound
    given = [bound.arguments[name] for name in ("X", "y") if bound.arguments.get(name) is not None]
    if len(given) != 1 or not (isinstance(given[0], str) or "X" not in bound.arguments):
        raise TypeError(
            "data= takes the place of X. Pass it with a formula, as in ('y ~ a + b', data=frame), "
            "or with the response's name, as in (y='y', data=frame)."
        )
    bound.arguments.update(X=data, y=given[0])
    return bound


def _checked(function: Callable[..., object], name: str) -> Callable[..., object]:
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return function
    adds_data = {"X", "y"} <= set(signature.parameters) and "sigma" in signature.parameters
    if adds_data:
        parameters.append(inspect.Parameter("data", inspect.Parameter.KEYWORD_ONLY, default=None))
    names = (each.name for each in parameters if each.kind != each.VAR_POSITIONAL)
    known = dict.fromkeys(name for name in names if name not in ("self", "cls"))

    @wraps(function)
    def call(*args: object, **keywords: object) -> object:
        refuse_unknown(name, keywords, known)
        if adds_data and "data" in keywords:
            bound = _with_data(signature, args, keywords)
            return function(*bound.args, **bound.kwargs)
        return function(*args, **keywords)

    if adds_data:
        call.__dict__["__signature__"] = signature.replace(parameters=parameters)
        call.__doc__ = _documented(function.__doc__ or "")
    return call


def _documented(doc: str) -> str:
    """With an entry for ``data`` at the end of the parameters."""
    entry = "\\1data\n\\1    The data frame, where a formula stands in the place of ``X``.\n\\g<0>"
    return re.sub(r"(?<=\n)\n( *)Returns\n", entry, doc, count=1)


def public(member: _Public) -> _Public:
    """A function, wrapped; a class, with its constructor and its methods wrapped in place."""
    if inspect.isfunction(member):
        call = _checked(member, member.__name__)
        if call is not member:
            call.__module__ = __package__  # where pickle finds it
        return cast(_Public, call)
    if inspect.isclass(member):
        for name, method in list(vars(member).items()):
            of_class = isinstance(method, classmethod)
            function = method.__func__ if of_class else method
            plain = inspect.isfunction(function) and not hasattr(function, "__wrapped__")
            if plain and (name == "__init__" or not name.startswith("_")):
                call = _checked(function, member.__name__ if name[0] == "_" else name)
                setattr(member, name, classmethod(call) if of_class else call)
    return member
