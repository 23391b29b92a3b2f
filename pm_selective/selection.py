"""The user's handle on a selection. It delegates, and computes nothing."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pm_selective import display
from pm_selective._typing import Array, Seed
from pm_selective.events.build import build_event
from pm_selective.events.event import SelectionEvent
from pm_selective.events.outcome import Outcome
from pm_selective.inference.table import make_request, summarize

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What a rule selected, with all that valid inference needs to know of how. Immutable.

    Rules such as `lasso` return one; it is not made by hand.
    """

    _outcome: Outcome

    @property
    def selected(self) -> list[Hashable]:
        """The names of the selected columns, in column order; positions for a bare array."""
        return list(self._outcome.names)

    @property
    def signs(self) -> Array:
        """The sign, 1 or -1, with which each was selected."""
        return self._outcome.signs.copy()

    @property
    def coords(self) -> dict[str, list[Hashable]]:
        """``{"feature": selected}``, for ``pm.Model(coords=...)``."""
        return {"feature": self.selected}

    @property
    def sigma(self) -> float | None:
        """The noise level, given or estimated; None where the data have none."""
        return self._outcome.sigma if display.has_sigma(self._outcome) else None

    @property
    def sigma_source(self) -> str | None:
        """ "given", or how `sigma` was estimated."""
        return self._outcome.sigma_source if display.has_sigma(self._outcome) else None

    @property
    def penalty(self) -> float | Array | None:
        """The penalty that was used; None for a rule without one."""
        penalty = self._outcome.penalty
        return penalty if penalty is None or isinstance(penalty, float | int) else penalty.copy()

    @property
    def ridge(self) -> float | None:
        """The ridge that was used; None for a rule without one."""
        return self._outcome.ridge

    @property
    def randomization(self) -> Any:
        """The randomization that was used, or None."""
        return self._outcome.randomization

    @property
    def random_seed(self) -> int:
        """The seed that repeats this selection, also when none was given."""
        return self._outcome.seed

    @property
    def guarantee(self) -> str:
        """What the coverage of the default intervals rests on, in words."""
        return display.guarantee(self._outcome)

    def summary(
        self,
        method: str = "auto",
        *,
        level: float = 0.95,
        target: Any = "selected",
        null: Any = 0.0,
        alternative: str = "two-sided",
        adjust: str | None = None,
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
            first of "sov", "exact", "mcmc" and "holdout" that serves.
        level
            The intervals' coverage.
        target
            "selected": the coefficients of the unpenalized fit on the selected columns. "full":
            the same features' coefficients in the fit on all columns. "loco": the growth in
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
        tolerance
            The Monte Carlo methods work until ``mc_error`` is below this many naive standard
            errors, or this share of a tenth of a longer interval, and warn if it is not. The
            default for "sov" and "mle" is 0.008.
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
            Carlo ones. ``attrs["method"]`` is the method that was used.

        Raises
        ------
        UnsupportedError
            If the method cannot serve this selection. It names those that can.
        """
        event = self.event(target)
        request = make_request(
            event,
            level=level,
            null=null,
            alternative=alternative,
            tolerance=tolerance,
            progressbar=progressbar,
            random_seed=random_seed,
        )
        return summarize(event, method, request, adjust)

    def event(self, target: Any = "selected") -> SelectionEvent:
        """The event for `SelectiveMvNormal`; ``target`` is as in `summary`."""
        return build_event(self._outcome, target)

    def model(self, target: Any = "selected", *, normalizer: str = "sov") -> "pm.Model":
        """A PyMC model with a flat prior on "beta", dims "feature", and the selective likelihood.

        ``target`` is as in `summary`, and ``normalizer`` as in `SelectiveMvNormal`.
        """
        from pm_selective.distributions.model import flat_model

        return flat_model(self._outcome, target, normalizer)

    def __repr__(self) -> str:
        return display.as_text(self._outcome)
