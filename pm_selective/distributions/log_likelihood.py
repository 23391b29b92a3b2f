"""`compute_log_likelihood` gives ArviZ one term for each row of a selective variable."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor.variable import TensorVariable

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array
from pm_selective.adapters.pymc import is_bambi_model, is_model, set_group
from pm_selective.distributions._law import LawRV
from pm_selective.distributions._model_law import pointwise_terms
from pm_selective.distributions._new_rows import unguarded
from pm_selective.distributions._observed import current_values
from pm_selective.distributions._unseen import OnlyUnseenRV
from pm_selective.errors import UnsupportedError, quoted

# The draws are taken in batches whose parameters hold about this many numbers.
_BATCH = 2_000_000


def _joint_variable(rv: TensorVariable) -> TensorVariable | None:
    """Return the variable whose law has to supply the terms, or None if PyMC's are right."""
    rv = rv.owner.inputs[0] if isinstance(rv.owner.op, OnlyUnseenRV) else rv
    op = rv.owner.op
    return rv if isinstance(op, LawRV) and not op.law.is_pointwise else None


def _batches(model: Any, outputs: list[Any], draws: Any, settings: Any) -> Iterator[list[Array]]:
    """Evaluate the outputs at each draw, which is the first axis of ``draws`` and of a batch."""
    inputs = model.free_RVs
    function = model.compile_fn(
        outputs, inputs=inputs, point_fn=False, on_unused_input="ignore", **settings
    )
    batch = []
    for point in zip(*(draws[rv.name].values.astype(rv.dtype) for rv in inputs), strict=True):
        batch.append([np.array(each, float) for each in function(*map(np.asarray, point))])
        # A covariance matrix is reduced to a vector at once, so a batch may hold more of those.
        if len(batch) * sum(each.size / 10 ** (each.ndim > 1) for each in batch[0]) >= _BATCH:
            yield list(map(np.array, zip(*batch, strict=True)))
            batch = []
    if batch:
        yield list(map(np.array, zip(*batch, strict=True)))


def _terms(
    model: Any, rv: Any, joint: Any, posterior: xr.Dataset, sample_dims: Any, settings: Any
) -> xr.DataArray:
    law = joint.owner.op.law
    model.logp(rv)  # checks the observed values
    value = current_values(model.rvs_to_values[rv]) if law.rows is None else law.observed
    if joint.ndim != 1 or value.ndim != 1:
        raise UnsupportedError(f"{rv.name!r} holds several vectors. Give each its own variable.")
    outputs = list(map(unguarded, joint.owner.op.dist_params(joint.owner)))
    return _by_draw(
        model, rv, outputs, partial(law.pointwise, value), posterior, sample_dims, settings
    )


def _by_draw(
    model: Any,
    rv: Any,
    outputs: Any,
    pointwise: Any,
    posterior: xr.Dataset,
    sample_dims: Any,
    settings: Any,
) -> xr.DataArray:
    """Return the terms that ``pointwise`` makes of batches of the outputs, with their labels."""
    sizes = [posterior.sizes[dim] for dim in sample_dims]
    draws = posterior.stack(__sample__=sample_dims, create_index=False).transpose("__sample__", ...)
    terms = np.concatenate([pointwise(*each) for each in _batches(model, outputs, draws, settings)])
    if np.isnan(terms).any():
        raise ValueError(
            f"The log likelihood of {rv.name!r} is not defined at some of these draws. Pass the "
            "posterior of this model."
        )
    coords = {name: posterior[name].values for name in sample_dims}
    given = model.named_vars_to_dims.get(rv.name) or [None] * terms.ndim
    for axis, (dim, length) in enumerate(zip(given, terms.shape[1:], strict=False)):
        labels = model.coords.get(dim)
        coords[dim or f"{rv.name}_dim_{axis}"] = (
            np.arange(length) if labels is None else list(labels)
        )
    return xr.DataArray(terms.reshape(*sizes, *terms.shape[1:]), coords, tuple(coords))


@explains_keywords
def compute_log_likelihood(
    idata: Any,
    *,
    var_names: Sequence[str] | None = None,
    extend_inferencedata: bool = True,
    model: Any = None,
    sample_dims: Sequence[str] = ("chain", "draw"),
    progressbar: bool = True,
    backend: str | None = None,
    compile_kwargs: dict[str, Any] | None = None,
) -> Any:
    """Compute one log likelihood term a row, given the other rows and the selection.

    Selection makes the rows dependent, so ``pm.compute_log_likelihood`` can give only their joint
    density. These terms are what ``az.loo``, ``az.loo_pit`` and ``az.compare`` need. They compare
    models that were adjusted for one selection, and do not measure the error on new rows.

    Parameters
    ----------
    idata
        The result of sampling the adjusted model.
    model : pymc.Model or bambi.Model, optional
        The adjusted model; by default, that of the ``with`` block.
    var_names, extend_inferencedata, sample_dims, progressbar, backend, compile_kwargs
        As in ``pm.compute_log_likelihood``, which computes the terms of ordinary variables.

    Returns
    -------
    ``idata`` with the group "log_likelihood", or that group alone if it is not to be extended.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pm_selective as pms
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((50, 5))
    >>> selection = pms.lasso(X, X[:, 0] + rng.standard_normal(50), random_seed=1)
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("beta") * X[:, 0], observed=selection.response)
    >>> with pms.adjust(model, selection):
    ...     idata = pm.sample(100, tune=100, chains=1, random_seed=1, quiet=True)
    ...     idata = pms.compute_log_likelihood(idata)
    >>> idata["log_likelihood"]["y"].shape
    (1, 100, 50)
    """
    if is_bambi_model(model):
        result = model.compute_log_likelihood(idata, inplace=extend_inferencedata)
        return idata if extend_inferencedata else result["log_likelihood"].to_dataset()
    if model is not None and not is_model(model):
        raise TypeError(f"model must be the result of pms.adjust, got {type(model).__name__}.")
    model, observed = pm.modelcontext(model), pm.modelcontext(model).observed_RVs
    names = [rv.name for rv in observed] if var_names is None else np.ravel(var_names).tolist()
    if unknown := [name for name in names if name not in model or model[name] not in observed]:
        raise ValueError(f"var_names must name observed variables, got {quoted(unknown)}.")
    posterior = idata["posterior"]
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(f"The posterior lacks {quoted(missing)}. Pass the draws of this model.")
    free = xr.Dataset({rv.name: posterior[rv.name] for rv in model.free_RVs})
    settings = dict(compile_kwargs or {})
    if backend is not None:
        settings["mode"] = "CVM" if backend == "c" else backend.upper()
    joint = {name: _joint_variable(model[name]) for name in names}
    terms, tilted = xr.Dataset(), pointwise_terms(model)
    if not tilted and (ordinary := [name for name in names if joint[name] is None]):
        terms = pm.compute_log_likelihood(
            idata,
            var_names=ordinary,
            extend_inferencedata=False,
            model=model,
            sample_dims=sample_dims,
            progressbar=progressbar,
            compile_kwargs=settings,
        )
    for name, variable in joint.items():
        if variable is not None:
            found = _terms(model, model[name], variable, free, list(sample_dims), settings)
            terms[model[name].name] = found
        elif tilted:
            rv, dims = model[name], list(sample_dims)
            terms[rv.name] = _by_draw(
                model, rv, [tilted[rv.name]], np.asarray, free, dims, settings
            )
    if not extend_inferencedata:
        return terms
    set_group(idata, "log_likelihood", terms)
    return idata
