"""What a file may hold, and how older files are brought up to date.

Tags and field names are written into files, so they are promises:

- A class may move or be renamed: change its entry here, and keep its tag.
- A field may be renamed: give its old name in `STORED_AS`.
- A new field needs a default that means what older files meant. The version stays.
- Any other change raises `VERSION`, and adds a step to `MIGRATIONS`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

VERSION = 2

Records = list[dict[str, Any]]


def _from_version_1(records: Records) -> Records:
    """Mark the two types that have changed, which `version_1` then builds from their old fields."""
    changed = {"outcome": "outcome_1", "reruns": "reruns_1"}
    return [each | {"type": changed.get(each["type"], each["type"])} for each in records]


MIGRATIONS: dict[int, Callable[[Records], Records]] = {1: _from_version_1}
"""This maps a version to the function that turns its records into those of the next."""

# The only classes that a file can have built. They are imported when they are needed.
CLASSES = {
    "angle_event": "rules.lar.AngleEvent",
    "angle_path": "rules.lar.AnglePath",
    "bounded": "events.query.Bounded",
    "columns": "data.columns.Columns",
    "conditioning": "events.conditioning.Conditioning",
    "controls": "events.controls.Controls",
    "cox_family": "families.cox.Cox",
    "cuts": "events.conditioning.SelectionRegions",
    "dense_information": "numerics.dense_information.DenseInformation",
    "design": "data.design.Design",
    "entries": "events.sequential.Entries",
    "encoding": "data.encoding.Encoding",
    "estimates": "data.estimates.Estimates",
    "fixed_effects": "families.absorbed.FixedEffects",
    "follow_up": "data.estimates.FollowUp",
    "forward_event": "rules.stepwise.forward.ForwardEvent",
    "forward_path": "rules.stepwise.forward.ForwardPath",
    "forward_step": "rules.stepwise.forward.Step",
    "fit_design": "data.fit_design.FitDesign",
    "fitted_family": "families.fitted.Fitted",
    "fitted_terms": "data.formula.terms.FittedTerms",
    "gradient_noise": "randomization.gradient.GradientNoise",
    "group_criterion": "rules.stepwise.groups.GroupCriterion",
    "group_path": "rules.stepwise.groups.GroupPath",
    "group_problem": "rules.group_lasso.GroupProblem",
    "grouped_data": "rules._core.grouped.GroupedData",
    "model_conditioning": "events.model_fit.ModelConditioning",
    "negative_binomial_family": "families.negative_binomial.NegativeBinomial",
    "noise": "randomization.noise.Noise",
    "outcome": "events.record.Record",
    "outcome_1": "storage.version_1.record",
    "own_likelihood_family": "families.model.OwnLikelihood",
    "own_regions": "events.conditioning.OwnRegions",
    "quasipoisson_family": "families.quasipoisson.QuasiPoisson",
    "query": "events.query.Query",
    "recipe": "events.record.Call",
    "refit_design": "events.model_fit.RefitDesign",
    "reruns": "events.reruns.Reruns",
    "reruns_1": "storage.version_1.OldReruns",
    "residual_noise": "randomization.residual.ResidualNoise",
    "response_noise": "randomization.response.ResponseNoise",
    "risk_set_information": "numerics.risk_sets.RiskSetInformation",
    "row_labels": "data.rows.RowLabels",
    "selected_groups": "events.groups.SelectedGroups",
    "shared_within_clusters": "numerics.clusters.SharedWithinClusters",
    "sigma": "families.base.Sigma",
    "slack": "events.query.Slack",
    "span": "numerics.linear.Span",
    "split": "randomization.split.Split",
    "unavailable": "events.record.Unavailable",
    "variables_law": "events.model_fit.VariablesLaw",
    "unseen_rows": "events.conditioning.UnseenRows",
}
STORED_AS = {"outcome_1": {"call": "recipe", "regions": "cuts"}}
"""The fields that have another name in files, listed by tag."""

_TAGS = {f"pm_selective.{path}": tag for tag, path in CLASSES.items()}


def tag_of(kind: type) -> str | None:
    """The tag of a class, or None if it is not among `CLASSES`."""
    return _TAGS.get(f"{kind.__module__}.{kind.__qualname__}")


def class_of(tag: str) -> Any:
    """The class of a tag among `CLASSES`."""
    module, _, name = CLASSES[tag].rpartition(".")
    return getattr(import_module(f"pm_selective.{module}"), name)


def migrate(records: Records, version: int) -> Records:
    """Convert the records of an older version to those of the current one."""
    for step in range(version, VERSION):
        records = MIGRATIONS[step](records)
    return records
