"""Notes on a table that is right for its model, where that model may not be the one meant."""

from collections.abc import Hashable, Iterable

import numpy as np
from scipy import special

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.data.terms import Terms
from pm_selective.errors import quoted
from pm_selective.events.controls import Controls
from pm_selective.events.record import Record
from pm_selective.events.targets.terms import forced_columns, hidden_candidates
from pm_selective.numerics.linear import Span, column_norms

# The chance of a note on confounding where all the columns are independent.
_FALSE_ALARMS = 0.01
# A column that selection passed over biases an estimate by a few standard errors times this.
_LEAST_CORRELATION = 0.05


def model_notes(record: Record, rows: Iterable[Hashable]) -> list[str]:
    """Return the notes on the model whose coefficients are these rows."""
    design, wanted = record.data, set(rows)
    # After double selection the rows are the treatments, and not the whole model.
    if not isinstance(design, Design) or isinstance(record.conditioning, Controls):
        return []
    model = np.flatnonzero([name in wanted for name in design.names])
    terms = Terms.of(design)
    return [
        *_confounding(design, terms, model, np.intersect1d(forced_columns(record), model)),
        *hidden_candidates(record),
        *_lone_interactions(terms, model),
        *_partial_curves(terms, model),
    ]


def _confounding(design: Design, terms: Terms, model: Indices, forced: Indices) -> list[str]:
    """Test each forced column's partial correlation with each column that was left out."""
    spare, count = design.room - len(model), len(design.names) - len(model)
    if len(forced) == 0 or count == 0 or spare < 3:
        return []
    span = Span(design.X[:, model])
    own = span.preimage(1.0 * (model[:, None] == forced))
    if own is None:
        return []
    shared = (design.X.T @ (own / column_norms(own))) ** 2
    rest = design.span.norms**2 - column_norms((design.X.T @ span.basis).T) ** 2
    squares = shared / np.maximum(rest[:, None] + shared, 1e-10 * design.span.norms[:, None] ** 2)
    squares[model] = 0.0
    for place in range(len(forced)):  # that its own interactions predict it is no news
        squares[terms.related(forced[[place]]), place] = 0.0
    limit = special.stdtrit(spare, _FALSE_ALARMS / (2 * count * len(forced))) ** 2
    clear = squares > max(limit / (limit + spare), _LEAST_CORRELATION**2)
    if not clear.any():
        return []
    order = np.argsort(-squares.max(axis=1))
    predicted, left_out = (
        quoted([design.names[j] for j in columns], 4)
        for columns in (forced[clear.any(axis=0)], order[clear.any(axis=1)[order]])
    )
    return [
        f"Columns that were left out ({left_out}) predict {predicted}, which you kept in the "
        "model. If they bear on the response too, that is confounding, which these intervals do "
        "not allow for. For the effect of a treatment, use pms.treatment_effect, or keep them too."
    ]


def _lone_interactions(terms: Terms, model: Indices) -> list[str]:
    present = set(model.tolist())
    lacking = {
        term: [main for main in mains if not present.issuperset(terms.columns([main]).tolist())]
        for term in terms.among(model)
        if (mains := terms.main_effects(term))
    }
    if not (lone := [terms.names[term] for term, mains in lacking.items() if mains]):
        return []
    names = list(dict.fromkeys(terms.names[main] for each in lacking.values() for main in each))
    return [
        f"The model has the interaction {quoted(lone, 4)} without all of the main effects "
        f"{quoted(names, 4)}. It may only stand in for them, and is no evidence that an effect "
        'varies. Use target="terms", or select with the main effects in keep=.'
    ]


def _partial_curves(terms: Terms, model: Indices) -> list[str]:
    partial = [
        terms.names[term]
        for term in terms.among(model)
        if terms.is_curve(term) and not np.isin(terms.columns([term]), model).all()
    ]
    if not partial:
        return []
    return [
        f"The model has only part of the spline or polynomial {quoted(partial, 4)}, whose columns "
        'mean little alone. Use target="terms" and plot_effect, or select whole terms with '
        "group_lasso."
    ]
