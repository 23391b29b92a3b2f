"""The user's handle on a selection. It delegates, and computes nothing."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pm_selective import display
from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Seed
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.build import build_event
from pm_selective.events.event import Event, SelectionEvent, coordinates
from pm_selective.events.record import Randomizations, Record, randomization_of
from pm_selective.events.targets.refit import identified, including_intercept
from pm_selective.events.targets.terms import rows_of_terms
from pm_selective.inference.table import labels, make_request, summarize
from pm_selective.randomization.base import Randomization
from pm_selective.tables.frame import Summary, facts, quantity

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

    from pm_selective.events.held_out import HeldOut


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What a rule selected, with all that valid inference needs to know of how. Immutable.

    Rules such as `lasso` return one; it is not made by hand.
    """

    _record: Record

    @property
    def selected(self) -> list[Hashable]:
        """The names of the selected columns, in column order; positions for a bare array.

        After `treatment_effect` they are the controls.
        """
        record = self._record
        return [record.data.names[j] for j in record.conditioning.chosen(record.selected)]

    @property
    def signs(self) -> Array:
        """The sign, 1 or -1, with which each was selected."""
        return self._record.conditioning.chosen(self._record.signs).copy()

    @property
    def coords(self) -> dict[str, list[Hashable]]:
        """The mapping ``{"feature": selected}``, for ``pm.Model``; a tuple becomes its text."""
        return {"feature": coordinates(list(self._record.names))}

    @property
    def sigma(self) -> float | None:
        """The noise level, given or estimated; None where the data have none."""
        return self._record.sigma.value if self._record.sigma else None

    @property
    def sigma_source(self) -> str | None:
        """The word "given", or how `sigma` was estimated."""
        return self._record.sigma.source if self._record.sigma else None

    @property
    def penalty(self) -> float | Array | None:
        """The penalty that was used; None for a rule without one."""
        penalty = self._record.penalty
        return penalty if penalty is None or isinstance(penalty, float | int) else penalty.copy()

    @property
    def lasso_coefficients(self) -> pd.Series | None:
        """The penalized fit on the selected columns, in the data's units; None without a lasso.

        It is shrunken, and has the randomization in it. For inference, use `summary`.
        """
        values = self._record.details.get("coefficients")
        return None if values is None else pd.Series(values, labels(self.selected), copy=True)

    @property
    def ridge(self) -> float | None:
        """The ridge that was used; None for a rule without one."""
        return self._record.ridge

    @property
    def randomization(self) -> Randomization | Randomizations | None:
        """The randomization that was used, or None for none.

        After `combine` it is a tuple of the parts', whose ``fraction`` is that of all together.
        """
        return randomization_of(self._record)

    @property
    def random_seed(self) -> int:
        """The seed that repeats this selection, also when none was given."""
        return self._record.seed

    @property
    def guarantee(self) -> str:
        """What the coverage of the default intervals rests on, in words."""
        return display.guarantee(self._record)

    @property
    def design(self) -> pd.DataFrame:
        """The selected columns in their own units, with indicators for categories."""
        if not isinstance(self._record.data, Design):
            raise UnsupportedError("This selection was made from estimates, and has no design.")
        return self._record.data.frame(self._record.selected)

    @property
    def response(self) -> Array:
        """The response as the rule saw it, before any noise, for ``observed=``.

        One entry for each row of `design`. Two classes are 0 and 1, or with ``trials`` the number
        of successes; survival has two columns, the time and the event. After `winners` it holds
        all the estimates.
        """
        data = self._record.data
        if not isinstance(data, Design):
            return data.values.copy()
        data._need_rows("The response")
        return data.observed.copy()

    @property
    def held_out(self) -> "HeldOut":
        """The data that selection did not see, for a model of one's own."""
        from pm_selective.events.held_out import held_out_data

        return held_out_data(self._record)

    @property
    def curve(self) -> pd.DataFrame | None:
        """The scores by which a penalty or a model was chosen; None if there was no such choice."""
        columns = self._record.details.get("curve")
        return None if columns is None else pd.DataFrame(columns).set_index(next(iter(columns)))

    @explains_keywords
    def summary(
        self,
        method: str = "auto",
        *,
        level: float = 0.95,
        target: Any = "selected",
        null: Any = 0.0,
        alternative: str = "two-sided",
        adjust: str | None = None,
        exponentiate: bool = False,
        intercept: bool = False,
        tolerance: float | None = None,
        progressbar: bool = True,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Estimates, intervals and p-values that account for the selection.

        Parameters
        ----------
        method
            "sov" (Liu's pivot, which conditions on least), "exact" (a pivot in closed form),
            "mle" or "approx_mle" (selective maximum likelihood), "mcmc" (any noise), "holdout"
            (only what selection did not see), or "naive" (ignores the selection). "auto" is the
            first of "sov", "exact", "mcmc" and "holdout" that supports the selection. A pivot is a
            function of data and parameter that is uniform at the true parameter. "exact" names a
            method; whether its guarantee is exact depends on the selection. "hybrid" gives
            intervals of bounded length after `winners` or a selection without noise; they cover on
            average over selections, not given this one. All but "naive" allow for the degrees of
            freedom of an estimated sigma, dispersion or covariance between clusters. After
            `treatment_effect`, all but "naive" are "wald": ordinary intervals, which are valid.
        level
            The intervals' coverage.
        target
            "selected": the coefficients of the unpenalized fit on the selected columns. "terms":
            in the fit on their whole terms, with the main effects of each interaction. "full":
            the same features' coefficients in the fit on all columns; with more columns than rows
            they are debiased, which is approximate. "marginal": each selected column's coefficient
            on its own, beside any kept ones, however many were selected.
            "sequential", after `lar` or `stepwise`: each
            entrant's in the fit at its step, given the steps so far. "loco": the growth in
            prediction error without each. A list of columns: the fit on those. Or contrasts, one
            a row: a matrix over the selected coefficients (over the full model's if it has a
            column for every feature), or a DataFrame or mapping that names them and "Intercept".
        null
            The value that ``p_value`` tests: a number, or one per row.
        alternative
            "two-sided"; or "greater" or "less" for one-sided tests and intervals.
        adjust
            Adds ``adjusted_p_value``: "bh" (Benjamini-Hochberg, which has no proof under the
            dependence among these p-values) or "by" (Benjamini-Yekutieli, which needs none).
        exponentiate
            Gives odds, rate or hazard ratios in ``estimate``, ``lower``, ``upper`` and
            ``naive_estimate``. ``null`` and the standard errors stay on the scale of logarithms.
        intercept
            Adds a first row, "Intercept". So does that name in a list of columns.
        tolerance
            The Monte Carlo methods work until ``mc_error`` is below this many naive standard
            errors, or this share of a tenth of a longer interval, and warn if it is not. The
            default is 0.008 for "sov" and "mle", and 0.04 for "mcmc".
        progressbar
            Whether to show progress on a terminal when the work is long.
        random_seed
            For the Monte Carlo methods. None is a fixed seed: two calls give the same table.

        Returns
        -------
        pandas.DataFrame
            One row per estimate, with ``estimate`` (for a pivot, the median-unbiased one),
            ``lower``, ``upper``, ``p_value``, ``naive_estimate`` and ``naive_std_error``; then
            ``std_error`` for the normal intervals, and ``mc_error`` of an end point for the Monte
            Carlo ones. It prints as a report, whose facts are in ``attrs``: among them "method",
            "level", "guarantee" and "notes".

        Raises
        ------
        UnsupportedError
            If the method does not support this selection. It names those that do.
        """
        quantity(self._record, target, exponentiate)  # refuses before the work
        event = self._event(target, intercept)
        request = make_request(
            event,
            level=level,
            null=null,
            alternative=alternative,
            tolerance=tolerance,
            progressbar=progressbar,
            random_seed=random_seed,
        )
        table = summarize(event, method, request, adjust)
        said = facts(table, self._record, event, request, target, exponentiate, adjust)
        return Summary.of(table, said)

    @explains_keywords
    def transform(self, X_new: Any) -> pd.DataFrame:
        """The columns of `design` for new rows, with the fit's indicators, splines and scales.

        ``X_new`` needs the columns that the selected ones were made from, in any order. Without
        names, it needs all the columns of ``X``, in theirs. After `moderators` the columns are
        those of the effect's model: 1, and each moderator less its mean.
        """
        from pm_selective.inference.prediction import transform

        return transform(self._record, X_new)

    @explains_keywords
    def predict(
        self,
        X_new: Any,
        level: float | None = None,
        *,
        offset: Any = None,
        method: str = "auto",
        random_seed: Seed = None,
    ) -> pd.Series | pd.DataFrame:
        """The selected model's mean response at new rows, from the adjusted estimates.

        For two classes it is the probability of success, also with ``trials``. For survival it is
        the hazard relative to that at the mean of the fit's rows. After `moderators` it is the
        treatment's effect.

        Parameters
        ----------
        X_new
            As in `transform`.
        level
            Gives a table of ``estimate``, ``lower`` and ``upper``. Each interval is for one row's
            mean under the selected target, with the guarantee of `summary`. It does not allow for
            features that were left out, or for the noise in a new response.
        offset
            The new rows' values of the rule's ``offset``: one each, one for all, or a column's
            name. A column that the rule named, and a formula's offsets, are read from ``X_new``.
        method, random_seed
            As in `summary`. "naive" is the plain refit.
        """
        from pm_selective.inference.prediction import predict

        return predict(identified(self._record), X_new, level, offset, method, random_seed)

    @explains_keywords
    def joint_test(
        self,
        features: Any = None,
        *,
        method: str = "mle",
        target: Any = "selected",
        null: Any = 0.0,
        random_seed: Seed = None,
    ) -> pd.Series:
        """Test that several parameters all equal ``null``, from the selective likelihood.

        ``features`` names terms, or rows of the table for ``target``, by default all; ``method`` is
        "mle" or "approx_mle". Returns ``statistic``, ``df`` and ``p_value``. The test is
        approximate, like those methods' intervals.
        """
        from pm_selective.inference.table import joint_test

        event = self._event(target)
        features = rows_of_terms(self._record, features, event.names)
        return joint_test(event, features, method, null, random_seed)

    @explains_keywords
    def group_tests(self, method: str = "auto") -> pd.DataFrame:
        """Test for each selected group that it adds nothing to the fit on the other selected ones.

        It follows `group_lasso`, or `stepwise` with ``groups``. ``method`` is "exact", "holdout"
        or "naive", as in `summary`; "auto" is "exact", but for a `Split` or an earlier stage.

        Returns
        -------
        pandas.DataFrame
            One row for each group, by its label: ``statistic``, ``df`` (the rank that it adds)
            and ``p_value``. ``attrs["test"]`` is "chi", for the root of Wald's statistic; or "F"
            where sigma is unknown and there is no noise, which needs the selected model to be true.
        """
        from pm_selective.inference.group_tests import group_tests

        return group_tests(self._record, method)

    @explains_keywords
    def mcmc_draws(
        self,
        *,
        level: float = 0.95,
        target: Any = "selected",
        null: Any = 0.0,
        tolerance: float | None = None,
        random_seed: Seed = None,
    ) -> Any:
        """The chains behind ``summary("mcmc")`` with the same arguments, for ArviZ."""
        from pm_selective.inference.chains import draws_for_arviz

        event = self._event(target)
        request = make_request(
            event, level=level, null=null, tolerance=tolerance, random_seed=random_seed
        )
        return draws_for_arviz(event, request)

    @explains_keywords
    def event(self, target: Any = "selected") -> SelectionEvent:
        """The event for `SelectiveMvNormal`; ``target`` is as in `summary`."""
        return SelectionEvent._of(self._event(target))

    def _event(self, target: Any, intercept: bool = False) -> Event:
        return build_event(self._record, including_intercept(self._record, target, intercept))

    def to_formula(self) -> tuple[str, pd.DataFrame]:
        """The selected model as a formula and its data: ``bambi.Model(*selection.to_formula())``.

        Columns get names that a formula can hold, such as ``site_west`` for ``site[T.west]``, and
        keep the rows' index. Trials and an offset are in the formula; weights are not.
        """
        from pm_selective.distributions.formula import formula_and_data

        return formula_and_data(identified(self._record))

    @explains_keywords
    def model(self, target: Any = "selected", *, normalizer: str = "sov") -> "pm.Model":
        """A PyMC model with a flat prior on "beta", dims "feature", and the selective likelihood.

        ``target`` is as in `summary`, and ``normalizer`` as in `SelectiveMvNormal`.
        """
        from pm_selective.distributions.model import flat_model

        return flat_model(self._record, target, normalizer)

    @explains_keywords
    def density(self, beta: Any = None, *, target: Any = "selected") -> "pm.Model":
        """A PyMC model of the estimates and the optimization variables at a fixed parameter.

        ``beta`` is a number or one per estimate, by default the unadjusted estimates. It cannot be
        a random variable: for a posterior, use `SelectiveMvNormal`.
        """
        from pm_selective.distributions.density import density_model

        return density_model(self._event(target), beta)

    @explains_keywords
    def plot(
        self,
        method: str | Sequence[str] = "auto",
        *,
        level: float = 0.95,
        target: Any = "selected",
        features: Any = None,
        scale: str = "auto",
        sort: bool = False,
        exponentiate: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """A forest plot of the intervals of one or more methods beside the naive ones.

        Parameters
        ----------
        method, level, target, exponentiate
            As in `summary`.
        features
            The rows to show, in their order. Without it, `winners` also shows the nearest losers
            and the cut-off.
        scale
            "sd": the effect of one standard deviation, or for a feature with two values, of the
            change between them. "data": as in the table. "std_error": in naive standard errors.
            "auto" is "sd" for features that differ in spread, and else "data".
        sort
            Whether the largest effects come first.
        """
        from pm_selective.plots.forest import Options, plot_forest

        options = Options(level, target, features, scale, sort, exponentiate)
        return plot_forest(self._record, self._event(target), method, options, ax)

    @explains_keywords
    def plot_confidence_curve(
        self,
        feature: Hashable,
        method: str | Sequence[str] = "auto",
        *,
        level: float = 0.95,
        target: Any = "selected",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot one coefficient's p-value against the value tested, beside the naive one."""
        from pm_selective.plots.coefficient import plot_confidence_curve

        event, what = self._event(target), quantity(self._record, target)
        return plot_confidence_curve(event, feature, method, level, what, ax)

    @explains_keywords
    def plot_density(
        self,
        feature: Hashable,
        *,
        beta: float | None = None,
        target: Any = "selected",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot one estimate's soft-truncated density beside the plain normal one.

        Both are at the parameter ``beta``, by default the adjusted estimate.
        """
        from pm_selective.plots.coefficient import plot_density

        return plot_density(self._event(target), feature, beta, ax)

    @explains_keywords
    def plot_effect(
        self,
        term: Hashable,
        method: str | Sequence[str] = "auto",
        *,
        level: float = 0.95,
        exponentiate: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a spline with its pointwise band, or a factor's levels, on the data's own axis.

        ``term`` names a term or its variable; all the terms of that variable alone are drawn
        together, in the model of ``target="terms"``. A curve is relative to its average over the
        rows, and a factor to its first level. After `moderators` it is the treatment's effect
        itself, with the other moderators at their means. The other arguments are as in `plot`.
        """
        from pm_selective.plots.effect import plot_effect

        return plot_effect(self._record, term, method, level, exponentiate, ax)

    @explains_keywords
    def plot_curve(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot `curve`, with and without noise, and mark the choice; for `winners`, the ranks."""
        from pm_selective.plots.curve import plot_curve

        return plot_curve(self._record, self.curve, ax)

    @explains_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the selection, with its data, to a netCDF file that `load` reads.

        The write is atomic: a failure leaves an older file whole.
        """
        from pm_selective.storage.file import write

        write(self._record, path)

    def _repr_html_(self) -> str:
        return display.as_html(self._record)

    def __repr__(self) -> str:
        return display.as_text(self._record)


@explains_keywords
def load(path: str | os.PathLike[str]) -> Selection:
    """Open a selection that `Selection.save` wrote, in this or any earlier release.

    It gives the same tables and models as the one that was saved. The file holds no code, and
    none is run.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Selection

    Raises
    ------
    ValueError
        If the file is truncated or corrupt, is not a selection, or is from a newer release.
    """
    from pm_selective.storage.file import read

    return Selection(read(path))
