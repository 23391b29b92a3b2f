"""The chains behind the method "mcmc", for ArviZ."""

from typing import Any

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.event import Event
from pm_selective.events.partial import PartialEvent
from pm_selective.events.sequential import StackedEvent
from pm_selective.inference.mcmc import Sampler, for_each
from pm_selective.inference.methods import choose
from pm_selective.inference.result import Request


def draws_for_arviz(event: Event, request: Request) -> Any:
    """The chains nearest to each end point and to the estimate, trimmed to the shortest length.

    The group ``posterior`` has "estimate", with dims (chain, draw, feature, near): draws of each
    unadjusted estimate given the selection, at the "parameter" in ``constant_data``.
    """
    import arviz as az
    import xarray as xr

    choose("mcmc", event)
    event = event.part if isinstance(event, PartialEvent) else event
    if isinstance(event, StackedEvent):
        raise UnsupportedError(
            'Each row of target="sequential" has an event of its own, so they share no chains. Use '
            'target="selected".'
        )
    if not event.names:
        raise UnsupportedError("Nothing was selected, so there are no chains.")
    centre, scale = event.estimate, event.std_error

    def read(index: int, sampler: Sampler) -> tuple[Array, Array]:
        pool = sampler.pool
        nearest = np.abs(pool.tilts - sampler.roots[[1, 0, 2], None]).argmin(axis=1)
        tilts, draws = pool.tilts[nearest], pool.draws[nearest]
        return centre[index] + scale[index] * tilts, centre[index] + scale[index] * draws

    parameters, chains = zip(*for_each(event, range(len(centre)), request, read), strict=True)
    length = min(each.shape[2] for each in chains)
    draws = np.array([each[:, :, :length] for each in chains]).transpose(2, 3, 0, 1)
    labels = {"feature": event.labels, "near": ["lower", "estimate", "upper"]}
    coords = {"chain": np.arange(len(draws)), "draw": np.arange(length), **labels}
    groups = {
        "posterior": xr.Dataset({"estimate": (tuple(coords), draws)}, coords),
        "constant_data": xr.Dataset({"parameter": (tuple(labels), np.array(parameters))}, labels),
    }
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
