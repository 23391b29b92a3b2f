"""The terms that a design's columns belong to: factors, splines, and their interactions."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design

_CURVE = re.compile(r"(bs|cr|cs|cc|poly)\(")


@dataclass(frozen=True, eq=False)
class Terms:
    """Each term's name, the ``factors`` whose product it is, and the ``variables`` that they read.

    ``source`` has the term of each column of the design. Without a formula each feature as given
    is a term, and one named "a:b" is the interaction of those named "a" and "b".
    """

    names: tuple[Hashable, ...]
    factors: list[frozenset[Hashable]]
    variables: list[frozenset[Hashable]]
    source: Indices

    @classmethod
    def of(cls, design: Design) -> "Terms":
        """Read the terms off the design's formula, or off its names."""
        columns, formula = design._columns, design.encoding and design.encoding.terms
        source, names = columns.source[columns.kept], columns.given
        if not formula:
            known = set(names)
            parts = (name.split(":") if isinstance(name, str) else [name] for name in names)
            factors = [
                frozenset(own if known.issuperset(own) else [name])
                for name, own in zip(names, parts, strict=True)
            ]
            return cls(names, factors, factors, source)
        written = [
            (frozenset[Hashable](text for text, _ in term), frozenset[Hashable](uses))
            for term, uses in zip(formula.factors, formula.uses, strict=True)
            if any(kind != "literal" for _, kind in term)
        ]
        return cls(names, [each[0] for each in written], [each[1] for each in written], source)

    def among(self, columns: Indices) -> list[int]:
        """Return the terms to which these columns belong."""
        return list(np.unique(self.source[columns]).tolist())

    def columns(self, terms: list[int]) -> Indices:
        """Return all the columns of these terms."""
        return np.flatnonzero(np.isin(self.source, terms))

    def is_curve(self, term: int) -> bool:
        """Tell whether the term holds a spline or a polynomial, whose columns mean little alone."""
        return any(_CURVE.match(str(factor)) for factor in self.factors[term])

    def main_effects(self, term: int) -> list[int]:
        """Return the terms within an interaction. For ``age``, a spline of it may stand."""
        own, variables = self.factors[term], self.variables[term]
        if len(own) < 2:
            return []
        within = [other for other, factors in enumerate(self.factors) if factors < own]
        alone = (self.variables[other] for other in within if len(self.factors[other]) == 1)
        lacking = variables.difference(*alone)
        return within + [
            other
            for other, factors in enumerate(self.factors)
            if len(factors) == 1 and self.variables[other] and self.variables[other] <= lacking
        ]

    def completed(self, columns: Indices) -> Indices:
        """Return the whole terms of these columns, with the main effects of each interaction."""
        terms = self.among(columns)
        return self.columns(terms + [main for term in terms for main in self.main_effects(term)])

    def related(self, columns: Indices) -> Indices:
        """Return all the columns that are made from any variable that these are made from."""
        used = frozenset[Hashable]().union(*(self.variables[term] for term in self.among(columns)))
        return self.columns([term for term, own in enumerate(self.variables) if own & used])
