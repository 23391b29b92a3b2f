"""Estimates as the design of a regression, so that every rule can take them.

For estimates ``t`` with the covariance ``Σ`` and the bread ``H = R'R``, the columns are those of
``R`` and the response is ``R t``. The score is then ``H t``, the Gram matrix is ``H``, and least
squares on the columns ``E`` gives ``H_EE⁻¹ H_E· t``. The response has the covariance ``R Σ R'``,
which is the identity where ``H`` is the inverse of ``Σ``.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pm_selective._typing import Array
from pm_selective.adapters.fit import Origin
from pm_selective.data.columns import Columns
from pm_selective.data.containers import read_only
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.families.fitted import Fitted
from pm_selective.numerics.dense_information import DenseInformation, symmetric_root
from pm_selective.numerics.linear import Span, column_norms


def columns_of(names: tuple[Hashable, ...], known: Mapping[Hashable, Hashable]) -> Columns:
    """Return the columns with these names, each under its term."""
    terms = [known.get(name, name) for name in names]
    places = {term: place for place, term in enumerate(dict.fromkeys(terms))}
    source = np.array([places[term] for term in terms], dtype=np.intp)
    return Columns(tuple(places), names, source, np.arange(len(names)))


@dataclass(frozen=True, eq=False)
class FitDesign(Design):
    """A design that stands for a full fit. Its ``n`` is the fit's only if ``knows_n``."""

    knows_n: bool = False
    doubts: tuple[str, ...] = ()

    stands_for = "estimates"

    @classmethod
    def of(
        cls,
        names: tuple[Hashable, ...],
        estimate: Array,
        cov: Array,
        bread: Array,
        freedom: float,
        origin: Origin,
        *,
        standardize: bool,
    ) -> "FitDesign":
        """Build the design. ``standardize`` gives each column's score the variance 1."""
        # The root is taken without units, so that a seed means the same noise in any of them.
        lengths = np.sqrt(bread.diagonal())
        root = symmetric_root(bread / lengths / lengths[:, None]) * lengths
        values, vectors = np.linalg.eigh(root @ cov @ root.T)
        root, values = root / np.sqrt(values.mean()), np.maximum(values / values.mean(), 0.0)
        errors = None
        if np.ptp(values) > 1e-6:
            errors = DenseInformation(read_only(values), read_only(vectors))
        scale = column_norms(root if errors is None else errors.root_times(root))
        scale = scale if standardize else np.ones(len(names))
        return cls(
            Span(read_only(np.asfortranarray(root / scale))),
            read_only(root @ estimate),
            read_only(np.zeros(len(names))),
            read_only(scale),
            names,
            False,
            max(origin.n or 0, len(names)),
            Fitted(source=origin.model, ratio_of=origin.ratio_of, freedom=freedom, errors=errors),
            has_rows=False,
            columns=columns_of(names, origin.terms),
            container="pandas",
            response_name=origin.response,
            knows_n=origin.n is not None,
            doubts=origin.doubts,
        )

    @property
    def total_weight(self) -> float:
        return self.likelihood.total_weight

    def price(self, criterion: str, n: int) -> float:
        if criterion == "bic" and not self.knows_n:
            raise UnsupportedError(
                'criterion="bic" needs the sample size, which these Estimates do not have. Use '
                '"aic", or read them with Estimates.from_fit.'
            )
        return super().price(criterion, n)

    def _need_rows(self, what: str) -> NoReturn:
        raise UnsupportedError(
            f"{what} needs the rows of the data, and these are the estimates of a fit. Settle it "
            "when you fit the model, or pass X and y themselves."
        )

    def same_data(self, other: Design) -> bool:
        if not super().same_data(other):
            return False
        ours, theirs = (
            each.likelihood.information(each.y).times(np.eye(len(each.y))) for each in (self, other)
        )
        return bool(np.allclose(ours, theirs, 0, 1e-9))
