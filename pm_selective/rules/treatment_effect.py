"""The effect of a treatment among many possible controls, by double selection.

Belloni, Chernozhukov and Hansen (2014); beyond least squares, Belloni, Chernozhukov and Wei (2016).
"""

from typing import Any

import numpy as np

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Indices, RowValues
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare, with_data
from pm_selective.errors import quoted, warn
from pm_selective.events.controls import Controls
from pm_selective.events.record import Call, Record, Unavailable
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.fitting.pilot import with_dispersion
from pm_selective.fitting.plug_in import independent, plug_in_lasso, treatment_lasso
from pm_selective.fitting.refit import Refit
from pm_selective.rules._core import doubts
from pm_selective.rules._core.treatments import treatment_columns, with_treatment
from pm_selective.selection import Selection

_ASSUMES = (
    "This is the treatment's effect only if no confounder is unmeasured, few of them matter, and "
    "no control is itself affected by the treatment. The controls get no intervals."
)
_NO_RERUN = Unavailable("treatment", "treatment_effect has no noise, and its target is one effect")


@explains_keywords
def treatment_effect(
    X: Any = None,
    y: Any = None,
    *,
    treatment: Any,
    data: Any = None,
    family: str | Family = "gaussian",
    keep: Any = None,
    absorb: Any = None,
    clusters: RowValues = None,
    sample_weight: RowValues = None,
    offset: RowValues = None,
    trials: RowValues = None,
    missing: str = "raise",
) -> Selection:
    """Estimate the effect of a treatment, with the controls for confounding chosen from the data.

    One lasso selects the columns that predict the outcome, and another those that predict the
    treatment. The outcome is then fitted on the treatment and both sets. There is no noise and no
    seed. The guarantee is asymptotic, and allows unequal variances. It assumes that no confounder
    is unmeasured, and that few matter.

    Parameters
    ----------
    X, y, data
        As in `lasso`. Every feature but the treatment is a possible control, so leave out those
        that the treatment may have affected.
    treatment
        The name of a column or a term, a list of them, or one value for each row. A factor gets a
        row for each level beside its first.
    family
        As in `lasso`, but not "cox". The effect is on the link's scale, given the controls.
    keep
        Controls that are in the model whatever the lassos choose.
    absorb, clusters, sample_weight, offset, trials, missing
        As in `lasso`. The weights may be sampling weights.

    Returns
    -------
    Selection
        Its `~Selection.summary` has a row for each treatment, and takes contrasts of them as
        ``target``. ``selected`` lists the controls. ``design`` and ``coords`` hold the treatments
        and then the controls, for an ordinary PyMC model, which needs no `adjust`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = treatment_effect(X, y, treatment="bmi").summary()
    """
    X, y, treatment = with_treatment(*with_data(X, y, data), treatment)
    family_of(family).require_row_distribution(
        "treatment_effect does not support survival times. Split the follow-up into periods, and "
        'use family="poisson" with the logarithm of the time at risk as offset.'
    )
    design = prepare(
        X,
        y,
        family=family,
        missing=missing,
        keep=keep,
        absorb=absorb,
        clusters=clusters,
        sample_weight=sample_weight,
        offset=offset,
        trials=trials,
    )
    treatments = treatment_columns(
        design, treatment, "List them in treatment too, or find interactions with pms.moderators."
    )
    doubts.warn_of_rows(design, "sandwich")
    design = with_dispersion(design.keeping(np.setdiff1d(design.kept, treatments)))
    by_outcome, by_treatment = _select(design, treatments)
    chosen = np.append(design.kept, np.union1d(by_outcome, by_treatment))
    controls = np.sort(independent(design, chosen))
    _check(design, treatments, controls)
    columns = np.append(treatments, controls)
    model = Refit.of(design, columns, reduce_bias=True)
    if design.likelihood.is_quadratic and design.clusters is None and design.absorbed is None:
        # This is hdm's correction. Elsewhere each row or cluster is left out, as after other rules.
        residuals = model.residual * np.sqrt(design.n / (design.room - len(columns) + 1))
    else:
        residuals = model.left_out
    slopes = model.solution and model.solution.solution.coefficients
    if slopes is None:
        slopes = model.weights(columns, np.arange(len(columns))).T @ design.y
    sources = {
        "kept": design.kept,
        "chosen by both lassos": np.intersect1d(by_outcome, by_treatment),
        "chosen by the outcome's lasso alone": np.setdiff1d(by_outcome, by_treatment),
        "chosen by the treatment's lasso alone": np.setdiff1d(by_treatment, by_outcome),
    }
    record = Record(
        Call("treatment_effect", {"family": family, "treatment": _NO_RERUN}, shown=()),
        design.keeping(treatments[:0]),
        Controls((), n_treatments=len(treatments), residuals=residuals),
        columns,
        np.where(slopes < 0, -1.0, 1.0),
        0,
        covariance="sandwich",
        details={"notes": (_name_controls(design, controls, sources), _ASSUMES)},
    )
    return Selection(record)


def _select(design: Design, treatments: Indices) -> tuple[Indices, Indices]:
    """Return the controls that the outcome's lasso chooses, and those that the treatments' do."""
    others = np.setdiff1d(np.arange(len(design.names)), design.with_kept(treatments))
    if design.likelihood.is_quadratic:
        by_outcome, X = plug_in_lasso(design, others)[0], design.X
    else:
        # A link does not average out, so the treatment stays in, and the fit weights the rows.
        by_outcome, model = plug_in_lasso(design.keeping(design.with_kept(treatments)), others)
        X = model.bread.root_times(model.bread.centred(design.X)[0])
    by_each = [treatment_lasso(design, X, each, others) for each in treatments]
    return by_outcome, np.unique(np.concatenate(by_each))


def _check(design: Design, treatments: Indices, controls: Indices) -> None:
    """Refuse a treatment that the controls determine, and warn if they are not few."""
    if len(controls) + len(treatments) >= design.room:
        raise ValueError(
            f"The treatment and its {len(controls)} controls fit all {design.n} rows exactly. Keep "
            "fewer controls, or get more rows."
        )
    if len(lost := np.setdiff1d(treatments, independent(design, np.append(controls, treatments)))):
        raise ValueError(
            f"The treatment {quoted([design.names[j] for j in lost])} is determined by the other "
            f"treatments and the controls [{quoted([design.names[j] for j in controls])}], so its "
            "effect cannot be told from theirs. Remove the columns that encode the treatment."
        )
    if (count := len(np.setdiff1d(controls, design.kept))) > max(design.room / 5, 5):
        warn(
            f"The lassos chose {count} controls for {design.n} rows. Double selection assumes that "
            "few matter, so the intervals may be too short. Combine related controls."
        )


def _name_controls(design: Design, controls: Indices, sources: dict[str, Indices]) -> str:
    """Say which controls are in the model, and why."""
    parts = [
        f"{source}: {quoted([design.names[j] for j in among], 40)}"
        for source, columns in sources.items()
        if len(among := np.intersect1d(columns, controls))
    ]
    if not parts:
        return "Neither the outcome's lasso nor the treatment's chose a control."
    return "Controls " + "; ".join(parts) + "."
