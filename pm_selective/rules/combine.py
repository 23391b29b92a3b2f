"""Several independent queries of one data set."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pm_selective.data.design import Design
from pm_selective.events.conditioning import conditioning_on
from pm_selective.events.record import Call, Record, parts_of
from pm_selective.rules._core.stages import (
    Model,
    check_same_data,
    require_independent,
    warn_of_other_model,
)
from pm_selective.selection import Selection


def combine(*selections: Selection) -> Selection:
    """Join independent queries of the same data, and infer for all that any of them selected.

    Inference accounts for every query (Panigrahi and Taylor 2022, section 5). Each query spends
    information, so intervals grow with their number.

    Parameters
    ----------
    *selections
        Made on the same ``X`` and ``y``, with the same family, each with noise of its own: use
        different seeds. Another ``sigma``, ``intercept`` or ``covariance`` draws a warning.

    Returns
    -------
    Selection
        A feature's sign is that from the first query that selected it.
    """
    if not selections or not all(isinstance(each, Selection) for each in selections):
        raise TypeError("combine takes selections, each as an argument: combine(first, second).")
    records = [selection._record for selection in selections]
    if any(not isinstance(each.data, Design) for each in records):
        raise ValueError(
            "combine joins selections among the columns of X. It does not take those of winners."
        )
    for each in records:
        each.conditioning.require_joinable("combine")
    first = records[0]
    # If any stage doubted the parametric covariance, inference does.
    robust = (each.covariance for each in records if each.covariance != "parametric")
    used = Model(first.data, next(robust, "parametric"), first.sigma)
    for other in records[1:]:
        check_same_data(first.data, other.data, "combine")
    for other in records:
        warn_of_other_model(used, Model.of(other), "combine")
    for one, other in combinations(records, 2):
        require_independent(one.queries, other.queries)
    selected, where = np.unique(np.concatenate([o.selected for o in records]), return_index=True)
    # The first selection's sigma is used, and counts as estimated if any of theirs was.
    estimated = next((each.sigma for each in records if each.has_estimated_sigma), None)
    sigma = (
        replace(estimated, value=first.sigma.value) if estimated and first.sigma else first.sigma
    )
    call = Call("combine", {}, parts=tuple(each.call for each in records))
    queries = [query for each in records for query in each.queries]
    return Selection(
        Record(
            call,
            first.data,
            conditioning_on(
                queries, first.data.n, call.carving_problem(first.data, used.covariance)
            ),
            selected,
            np.concatenate([each.signs for each in records])[where],
            first.seed,
            sigma=sigma,
            covariance=used.covariance,
            details={"randomizations": tuple(part for each in records for part in parts_of(each))},
            signed=np.concatenate([each.fixed_signs for each in records])[where] != 0,
            caveats=tuple(dict.fromkeys(caveat for each in records for caveat in each.caveats)),
        )
    )
