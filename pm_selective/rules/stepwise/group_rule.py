"""`stepwise` with groups."""

from typing import Any

import numpy as np

from pm_selective.events.sequential import Entries
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.criterion import Criterion
from pm_selective.rules._core.grouped import GroupedData, GroupStage
from pm_selective.rules._core.queries import require_steps
from pm_selective.rules.stepwise.group_event import GroupPath
from pm_selective.rules.stepwise.group_steps import GroupCriterion, GroupStep, walk
from pm_selective.rules.stepwise.score_steps import require_canonical
from pm_selective.selection import Selection


def select_groups(
    context: Context, groups: Any, steps: int | None, arguments: dict[str, Any]
) -> Selection:
    """``arguments`` are the rule's own, for the `Call`."""
    stage = GroupStage.of(context, groups)
    require_canonical(context.design.likelihood)
    criterion = _criterion(stage, arguments["criterion"])
    is_ordered = arguments.get("condition_on") != "selected"
    path = GroupPath(stage.data, criterion, steps, stage.query, is_ordered)
    if steps is not None and context.earlier is None:
        cure = 'Pass fewer steps, or steps="auto".'
        require_steps(steps, len(path.order), cure, "groups that add to the rank")
    entries = Entries.of(path, [stage.data.members[g] for g in path.order], context.earlier)
    details = {"curve": _curve(stage, path), "entries": entries}
    shown = ("steps", "criterion")
    return stage.finish("stepwise", arguments, path, path.order, details, shown=shown)


def _criterion(stage: GroupStage, name: str) -> GroupCriterion:
    """An F test is exact only if the steps did without the estimate of sigma."""
    context, data, design = stage.context, stage.data, stage.context.design
    price = Criterion.of(name, 1.0, data.n).price
    plain = design.family.is_linear and context.covariance == "parametric"
    estimated = plain and context.sigma_source != "given" and stage.query.noise is None
    # Where the columns can fit the response exactly, the logarithm would go on until they do.
    if estimated and data.blocks.ranks.sum() < design.n - design.intercept:
        return GroupCriterion(price, None, data.n)
    fraction = stage.randomization.fraction if data.rows is None else 1.0
    return GroupCriterion(price, context.dispersion / fraction, data.n)


def _curve(stage: GroupStage, path: GroupPath) -> dict[str, Any]:
    """The criterion along the path; the noisy one starts level with it, and falls as was seen."""
    context, design, seen = stage.context, stage.context.design, path.criterion
    order, likelihood = [step.best for step in path.stages], design.likelihood
    plain, stages = seen, path.stages
    if stage.query.noise is not None:
        plain = GroupCriterion(seen.price, context.dispersion, design.n)
        data = GroupedData(design, stage.data.members)
        stages = list(walk(data, plain, len(order), order=order))
    total = float(design.y @ design.y)
    if not design.family.is_linear:
        total = likelihood.deviance(likelihood.null_fitted).sum()

    def scores(criterion: GroupCriterion, steps: list[GroupStep]) -> np.ndarray:
        squares = total - np.cumsum([0.0, *(step.gain for step in steps)])
        return criterion.score(squares, np.cumsum([0, *(step.rank for step in steps)]))

    score, noisy, sizes = (
        scores(plain, stages),
        scores(seen, path.stages),
        np.arange(len(order) + 1),
    )
    return {
        "step": sizes,
        "score": np.pad(score, (0, len(sizes) - len(score)), "edge"),
        "noisy_score": noisy + (score[0] - noisy[0]),
        "chosen": sizes == len(path.order),
        "feature": ["", *(str(stage.groups.labels[group]) for group in order)],
    }
