"""Groups of columns, each as an orthonormal basis of its span, which no coding can change."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pm_selective._typing import Array, Indices
from pm_selective.numerics.linear import Span

# A direction with less than this share of its square left lies in the span of others.
_SPENT = 1e-11


@dataclass(frozen=True, eq=False)
class Blocks:
    """The groups' bases, side by side. Group g has ``basis[:, starts[g]:starts[g + 1]]``."""

    basis: Array
    starts: Indices

    @classmethod
    def of(cls, X: Array, members: Sequence[Indices]) -> "Blocks":
        """Find a basis for each group of the columns of X. A group of zeros gets no columns."""
        bases = [Span(X[:, columns]).basis for columns in members]
        starts = np.cumsum([0, *(each.shape[1] for each in bases)])
        return cls(np.asfortranarray(np.hstack([np.empty((len(X), 0)), *bases])), starts)

    @property
    def ranks(self) -> Indices:
        """The rank of each group."""
        return np.diff(self.starts)

    def columns(self, group: int) -> slice:
        """The positions of one group's columns in the basis."""
        return slice(self.starts[group], self.starts[group + 1])

    @cached_property
    def _summing(self) -> sparse.csr_array:
        size = self.starts[-1]
        return sparse.csr_array(
            (np.ones(size), np.arange(size), self.starts), shape=(len(self.ranks), size)
        )

    def sums(self, values: Array) -> Array:
        """Sum within each group the values, which have a row for each column of the basis."""
        return self._summing @ values

    def expected_max_length(self, loadings: Array) -> float:
        """Return ``E max_g |L_g'z| / √rank_g``, which extends `Span.expected_max_score`."""
        n_batches = int(np.clip(np.ceil(120 / np.log(2 * len(self.ranks)) ** 2), 2, 40))
        rng, maxima = np.random.default_rng(0), []
        for _ in range(n_batches):
            squares = self.sums((rng.standard_normal((128, len(loadings))) @ loadings).T ** 2)
            maxima.append(np.sqrt(squares / self.ranks[:, None]).max(axis=0))
        return float(np.mean(maxima))

    def whitening(self, left: Array, squares: Array) -> tuple[sparse.csr_array, Indices]:
        """Return T and the groups' ranks, for what other columns have ``left`` of the basis.

        T is block diagonal. Within a group, the columns of ``left @ T`` are orthonormal, or 0.
        ``squares`` are the squared lengths of the columns before anything was taken from them.
        """
        size, ranks = left.shape[1], np.zeros(len(self.ranks), dtype=np.intp)
        widths = np.repeat(self.ranks, self.ranks)
        pointers = np.append(0, np.cumsum(widths))
        entries, indices = np.empty(pointers[-1]), np.empty(pointers[-1], dtype=np.intp)
        for width in np.unique(self.ranks[self.ranks > 0]):
            groups = np.flatnonzero(self.ranks == width)
            places = self.starts[groups, None] + np.arange(width)
            parts = left.T[places]
            values, vectors = np.linalg.eigh(parts @ parts.swapaxes(1, 2))
            live = values > _SPENT * squares[places].mean(axis=1, keepdims=True)
            vectors *= (live / np.sqrt(np.where(live, values, 1.0)))[:, None, :]
            slots = pointers[places, None] + np.arange(width)
            entries[slots], indices[slots] = vectors, places[:, None, :]
            ranks[groups] = live.sum(axis=1)
        return sparse.csr_array((entries, indices, pointers), shape=(size, size)), ranks
