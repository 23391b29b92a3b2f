"""These PyMC step methods sample the model from `Selection.density`.

They run compiled loops on the density itself, where the constraints are a box (bounds on each
variable), and so need no graph of the log density.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array
from pm_selective.adapters.pymc import StatefulStep
from pm_selective.distributions.density import source_of
from pm_selective.errors import check_count, check_positive
from pm_selective.numerics.compile import plain
from pm_selective.numerics.mcmc.hamiltonian import hamiltonian
from pm_selective.numerics.mcmc.step_methods import hit_and_run, projected_langevin

_ACCEPTANCE = 0.6  # near the best rate for the adjusted Langevin algorithm
_CLIPPED = 0.02  # the share of the bounded coordinates that a tuned step leaves on a wall


class _DensityStep(StatefulStep):
    """This step carries points between PyMC's value variables and the density's coordinates."""

    def __init__(self, vars: Sequence[Any] | None, model: pm.Model | None, rng: Any) -> None:
        model, name = pm.modelcontext(model), type(self).__name__
        self._density, self._preconditioner, self._regression, self._boxed, *_ = source_of(
            model, name
        )
        self.vars = model.value_vars
        if vars is not None and set(get_value_vars_from_user_vars(vars, model)) != set(self.vars):
            raise ValueError(f"{name} moves all of the model's variables at once. Leave out vars.")
        self.var_names = [each.name for each in self.vars]
        self.rng, self.tune = get_random_generator(rng), True
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget what earlier chains have tuned."""
        raise NotImplementedError

    def _advance(self, state: Array) -> dict[str, Any]:
        """Move the state in place, and return the statistics."""
        raise NotImplementedError

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Make one draw, and return it with its statistics."""
        residual, *free = (point[name] for name in self.var_names)
        variables = self._boxed.to_coordinates(free[0] if free else np.empty(0))
        state = np.append(self._regression.to_coordinates(residual, variables), variables)
        state = np.clip(state, self._density.lower, self._density.upper)
        statistics = self._advance(state)
        estimates, variables = state[: len(residual)], state[len(residual) :]
        values = self._regression.to_residual(estimates, variables), self._boxed.to_free(variables)
        moved = zip(self.var_names, values, strict=False)
        return point | {name: value.astype(residual.dtype) for name, value in moved}, [statistics]


@dataclass_state
class _LangevinState(StepMethodState):
    tune: bool
    step_size: float
    n_tuned: int


class ProjectedLangevin(_DensityStep):
    """This sampler keeps Langevin steps inside the constraints (Markovic, Xia and Taylor 2017).

    A step adds ``ε²/2`` times the gradient of the log density and ``ε`` times standard normal
    noise, in scaled coordinates. There every constraint is a bound on one coordinate, also those
    of the cone in which a curve has its minimum, so the projection clips.

    Parameters
    ----------
    vars
        Leave it out: the step moves all of the model's variables.
    metropolis
        True reflects a step at the walls and accepts it by the Metropolis test, which makes the
        sampler exact. False is the paper's sampler, which projects and always accepts. It is
        biased at any step size: it leaves draws on the walls, and shifts the rest towards them in
        proportion to ``ε``.
    step_size
        A fixed ``ε``, in standard deviations. None tunes it: to accept 60% of the steps, or
        without the test to leave at most 2% of the bounded coordinates on a wall.
    n_steps
        Steps for each draw; by default 20 with the test and 400 without.
    model, rng
        As for PyMC's own step methods.

    Notes
    -----
    The statistics are ``step_size``, ``acceptance_rate`` and ``projected``, the share of the
    bounded coordinates that a step left on a wall.

    Examples
    --------
    .. code-block:: python

        with selection.density(beta=0):
            draws = pm.sample(step=pms.ProjectedLangevin())
    """

    name = "projected_langevin"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: (np.float64, []) for name in ("step_size", "acceptance_rate", "projected")
    }
    state_type = _LangevinState

    @explains_keywords
    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        metropolis: bool = True,
        step_size: float | None = None,
        n_steps: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
    ) -> None:
        self.metropolis = bool(metropolis)
        default = 20 if metropolis else 400
        self.n_steps = default if n_steps is None else check_count("n_steps", n_steps)
        self._fixed = None if step_size is None else check_positive("step_size", step_size)
        super().__init__(vars, model, rng)
        density, cov = self._density, self._preconditioner.cov
        self._factor = np.linalg.cholesky(cov)
        self._n_bounded = max(np.sum(np.isfinite(density.lower) | np.isfinite(density.upper)), 1)
        # Clipping is the projection only in a diagonal metric. This one gives the narrowest
        # direction a standard deviation of 1, so that steps below 2 are stable.
        precision = np.linalg.inv(cov)
        scale = precision.diagonal() ** -0.5
        self._scale = scale / np.sqrt(np.linalg.eigvalsh(precision * np.outer(scale, scale))[-1])
        if not metropolis and self.step_size >= 2:
            raise ValueError(
                f"step_size={step_size} makes the steps diverge without the Metropolis test. Pass "
                "one well below 2, or leave it out."
            )

    def reset_tuning(self) -> None:
        """Forget what earlier chains have tuned."""
        self.step_size, self.n_tuned = self._fixed or (0.5 if self.metropolis else 0.1), 0

    def _advance(self, state: Array) -> dict[str, Any]:
        size, accepted, projected = self.step_size, 1.0, 0.0
        if self.metropolis:
            shape, trace = (self._preconditioner.cov, self._factor), np.empty((1, self.n_steps))
            _, accepted = hamiltonian(
                self._density, *shape, state[None], size, 0.0, 0.0, trace, self.rng
            )
            miss, largest = accepted - _ACCEPTANCE, 2.0
        else:
            steps = size * self._scale
            clipped = projected_langevin(self._density, state, steps, self.n_steps, self.rng)
            projected = clipped / self._n_bounded
            miss, largest = max(1.0 - projected / _CLIPPED, -10.0) / 4, 0.3
        if self.tune and self._fixed is None:
            self.n_tuned += 1
            self.step_size = min(size * float(np.exp(miss / self.n_tuned**0.6)), largest)
        return {"step_size": size, "acceptance_rate": accepted, "projected": projected}


@dataclass_state
class _HitAndRunState(StepMethodState):
    tune: bool
    n_tuned: int
    _scatter: Array
    _total: Array
    _directions: Array
    _pulls: Array
    _shifts: Array


class HitAndRun(_DensityStep):
    """This sampler moves along random coordinates and principal components (Liu 2023, section 5.2).

    A Gaussian density is drawn exactly on each line, as a truncated normal. With other noise, or
    a subgradient that was integrated out, a move is a slice-sampling step. Both are exact. The
    components start as those of a Gaussian approximation, and tuning learns them from the draws.

    Parameters
    ----------
    vars
        Leave it out: the step moves all of the model's variables.
    explained
        The components explain at least this share of the variance, from 0 (coordinates alone) to
        1 (all components).
    n_steps
        Moves for each draw; by default 20 for each coordinate.
    model, rng
        As for PyMC's own step methods.

    Notes
    -----
    The statistics are ``n_components``, and ``n_tries``, the points tried in a move.

    Examples
    --------
    .. code-block:: python

        with selection.density(beta=0):
            draws = pm.sample(step=pms.HitAndRun())
    """

    name = "hit_and_run"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "n_components": (np.int64, []),
        "n_tries": (np.float64, []),
    }
    state_type = _HitAndRunState

    @explains_keywords
    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        explained: float = 0.5,
        n_steps: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
    ) -> None:
        self.explained = check_positive("explained", explained, zero=True)
        if self.explained > 1:
            raise ValueError(f"explained must be a share from 0 to 1, got {explained!r}.")
        super().__init__(vars, model, rng)
        self.n_steps = 20 * len(self._total) if n_steps is None else check_count("n_steps", n_steps)

    def reset_tuning(self) -> None:
        """Forget what earlier chains have tuned."""
        cov = self._preconditioner.cov
        self.n_tuned, self._total, self._scatter = 0, np.zeros(len(cov)), np.zeros_like(cov)
        self._aim(cov)

    def _aim(self, cov: Array) -> None:
        spread = np.sqrt(cov.diagonal())
        values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
        # The components come smallest first; each is kept if the larger ones explain too little.
        keep = values.sum() - np.cumsum(values) < self.explained * values.sum() - 1e-9
        components = (vectors[:, keep] * np.sqrt(values[keep])).T
        self._directions = plain(np.vstack([np.eye(len(cov)), components]) * spread)
        self._pulls = self._directions @ self._density.precision
        self._shifts = self._directions @ self._density.rows

    def _advance(self, state: Array) -> dict[str, Any]:
        lines = self._directions, self._pulls, self._shifts
        tries = hit_and_run(self._density, state, *lines, self.n_steps, self.rng)
        if self.tune:
            gap = state - self._preconditioner.centre
            self.n_tuned += 1
            self._total, self._scatter = self._total + gap, self._scatter + np.outer(gap, gap)
            if self.n_tuned % 100 == 0:
                # The approximation counts as five draws for each coordinate.
                weight = 5 * len(state)
                scatter = self._scatter - np.outer(self._total, self._total) / self.n_tuned
                self._aim((scatter + weight * self._preconditioner.cov) / (self.n_tuned + weight))
        return {"n_components": len(lines[0]) - len(state), "n_tries": tries}
