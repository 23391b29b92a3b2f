"""What a randomization does. The classes are public, so these members have private names."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_selective._typing import Array
from pm_selective.data.containers import container_of
from pm_selective.data.design import Design
from pm_selective.errors import check_share
from pm_selective.fitting.quadratic import DesignQuadratic, Quadratic
from pm_selective.randomization.noise import Noise, noise_ratio, standard_draw
from pm_selective.seeds import Streams

Seen = tuple[Quadratic, Noise | None]
"""The problem that a rule gets to see, and the noise that makes it differ from the true one."""


@dataclass(frozen=True, eq=False, repr=False)
class Randomization(ABC):
    """A way to keep some information from a rule. Rules ask what it does, never what it is.

    Attributes
    ----------
    fraction
        The share of the information that selection gets.
    _on_score
        Whether it adds independent noise to each entry of whatever score a rule has.
    _on_response
        Whether it adds noise to the response.
    _splits_rows
        Whether it shows the rule some of the rows.
    _needs_sandwich
        Whether it turns the parametric covariance into the sandwich.
    """

    fraction: float = 0.8

    _on_score: ClassVar[bool] = False
    _on_response: ClassVar[bool] = False
    _splits_rows: ClassVar[bool] = False
    _needs_sandwich: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", check_share("fraction", self.fraction, 0.8))

    @abstractmethod
    def _apply(self, problem: DesignQuadratic, streams: Streams) -> Seen:
        """Draw the randomization, or replay its given draw, and apply it to the problem."""

    def _keep(self, name: str, values: np.ndarray) -> None:
        """Store a field as this array. Labels are needed only until they meet the data's."""
        given = getattr(self, name)
        if container_of(given) in ("pandas", "xarray"):
            object.__setattr__(self, "_labelled", {name: given.copy()})
        values.setflags(write=False)
        object.__setattr__(self, name, values)

    def _as_given(self, name: str, design: Design | None = None) -> Any:
        """A field with any labels that it came with.

        Positions that pandas put in as labels count only where the design's rows have those too.
        """
        given = getattr(self, "_labelled", {}).get(name, getattr(self, name))
        labels = None if design is None else design._index
        if labels is not None and isinstance(given, pd.Series | pd.DataFrame):
            positions = pd.RangeIndex(len(given))
            if given.index.equals(positions) and not positions.isin(labels.to_flat_index()).all():
                return getattr(self, name)
        return given

    def _matched(self, in_use: Callable[[Any, str], Array]) -> Self:
        """Return a copy with any given draw passed through ``in_use(draw, "draw")``."""
        return self

    def _doubt(self, design: Design) -> str | None:
        """Why its use suggests that the data break an assumption, with the cure."""
        return None

    def _refusal(self, design: Design) -> str | None:
        """Why it cannot be applied to these data, in one sentence. `resolve` adds the cure."""
        return None

    def _fresh(self, design: Design | None) -> Self:
        """The same randomization, without the draw that it replays."""
        return self

    @property
    def _replays(self) -> bool:
        """Whether it was given its draw."""
        return False

    @property
    def _distribution(self) -> str:
        """The distribution of any noise that a rule adds on this one's behalf."""
        return "normal"

    def _carving_problem(self, design: Design, covariance: str) -> str | None:
        """Why conditional inference may not treat it as independent noise."""
        return None

    def _describe(self, noise: Noise | None, design: Design) -> str:
        """Describe the randomization for the selection's ``repr``."""
        return repr(self)

    def _on_vector(self, size: int, spread: float, streams: Streams, entries: str) -> Noise | None:
        """Draw noise for a rule's own vector of ``entries``, which have this standard deviation."""
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Unrandomized(Randomization):
    """What rules get for ``randomization=None``."""

    fraction: float = 1.0

    def __post_init__(self) -> None:
        """Selection gets all the information."""

    def __repr__(self) -> str:
        return "None"

    def _apply(self, problem: DesignQuadratic, streams: Streams) -> Seen:
        return problem, None


def _checked_draw(draw: ArrayLike) -> Array:
    try:
        array = np.array(draw, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or not np.all(np.isfinite(array)):
        raise ValueError(
            "draw must be a vector of finite numbers, of mean 0 and variance 1. Leave it out to "
            "have one drawn."
        )
    return array


class AddedNoise(Randomization):
    """This noise has independent entries. A subclass has the field ``draw``, which replays them."""

    draw: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.draw is not None:
            self._keep("draw", _checked_draw(self.draw))

    def _matched(self, in_use: Callable[[Any, str], Array]) -> Self:
        if self.draw is None:
            return self
        changes: dict[str, Any] = {"draw": in_use(self._as_given("draw"), "draw")}
        return replace(self, **changes)

    @property
    def _replays(self) -> bool:
        return self.draw is not None

    def _fresh(self, design: Design | None) -> Self:
        changes: dict[str, Any] = {"draw": None}
        return replace(self, **changes)

    def _by_row(self, design: Design) -> Array | None:
        """Return any given draw, with one entry for each of the design's rows."""
        return None if self.draw is None else design.per_row(self._as_given("draw", design), "draw")

    def _noise(self, size: int, spread: float, streams: Streams, given: Array | None) -> Noise:
        draw, source = given, ""
        if draw is None:
            draw, source = standard_draw(self._distribution, size, streams.rng()), streams.name()
        scale = noise_ratio(self.fraction) * spread
        return Noise(draw, scale, self._on_response, self._distribution, source=source)

    def _on_vector(self, size: int, spread: float, streams: Streams, entries: str) -> Noise:
        if self.draw is not None and len(self.draw) != size:
            raise ValueError(
                f"draw has {len(self.draw)} values, but the noise is added to the {size} "
                f"{entries}. Give one for each."
            )
        return self._noise(size, spread, streams, self.draw)
