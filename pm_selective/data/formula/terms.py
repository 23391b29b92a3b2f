"""A formula's fitted terms, which code new rows as the old ones were coded.

Opening a file, and predicting from it, must run no code of its author's. So of the expressions in
a file only arithmetic, formulaic's transforms and NumPy's elementwise functions are evaluated.
"""

import ast
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic import ModelMatrix, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.utils.code import sanitize_variable_names

from pm_selective._typing import Array
from pm_selective.data.kinds import Column
from pm_selective.errors import UnsupportedError, quoted, thread_filter

_NAMES = """
    np log log10 log2 exp exp10 exp2 bs cc cr cs center poly scale standardize C contr I Q hashed
    Treatment Poly Sum Helmert Diff offset abs round int float bool str
"""
_ATTRIBUTES = """
    where clip round pi e inf array astype isin between treatment SAS sum helmert diff poly custom
"""
_ALLOWED_NAMES = frozenset(_NAMES.split())
_ALLOWED_ATTRIBUTES = frozenset(_ATTRIBUTES.split()) | {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc)
}
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.List),
    *(ast.Tuple, ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)

Reader = Callable[[Hashable, Collection[object] | None], Column]
"""A function that takes a column's name and any levels, and returns its checked new values."""

_AGAIN = "Select again with the same arguments and random_seed"
_BEFOREHAND = "make such terms columns of X beforehand"


def _is_plain(node: ast.AST, known: Collection[str]) -> bool:
    if isinstance(node, ast.Name):
        return node.id in _ALLOWED_NAMES or node.id in known
    if isinstance(node, ast.Attribute):
        return node.attr in _ALLOWED_ATTRIBUTES
    if isinstance(node, ast.Constant):
        # formulaic pastes a transform's text between quotes, and parses that.
        return not set(str(node.value)) & set("'\"\\")
    return isinstance(node, _SYNTAX)


def is_plain(expression: str, variables: Collection[str]) -> bool:
    """Tell whether the expression uses only these variables and the functions allowed above."""
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")
    except SyntaxError:
        return False
    known = {*variables, *(alias for alias, name in aliases.items() if name in variables)}
    return all(_is_plain(node, known) for node in ast.walk(tree))


def _is_constant(value: object) -> bool:
    if isinstance(value, list | tuple):
        return type(value) in (list, tuple) and all(map(_is_constant, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" and type(value).__module__ == "numpy"
    return type(value) in (str, int, float, bool)


def _storable(column: pd.Series) -> Column:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(copy=True)
    values = pd.Categorical(column).copy()
    if values.categories.dtype == object and not all(map(_is_constant, values.categories)):
        return values.rename_categories(str)
    return values


def _fingerprints(values: Array) -> Array:
    weights = np.cos(np.arange(len(values)))
    return np.array([weights @ values, np.abs(values).sum(axis=0)])


def _joined(old: Column, new: Column) -> Column:
    """Append the new values to the old ones, in the old ones' type if that loses nothing."""
    if isinstance(old, pd.Categorical):
        assert isinstance(new, pd.Categorical)
        return pd.Categorical.from_codes(np.append(old.codes, new.codes), dtype=old.dtype)
    with np.errstate(invalid="ignore"):
        cast = new.astype(old.dtype)
    return np.append(old, cast if np.array_equal(cast, new) else new)


@dataclass(frozen=True, eq=False)
class FittedTerms:
    """A formula's terms, with the rows from which their knots, scales and levels are found again.

    Attributes
    ----------
    factors, uses
        For each term: its factors' expressions and kinds, and the columns that they read.
    columns, declared
        The rows as the terms saw them, and the names of those that stand alone in ``C(...)``.
    labels, fingerprints
        The columns that the terms made, and two sums of each, which show whether they still do.
    constants, functions
        What the terms took from their caller. No file holds the functions: they are None then.
    """

    factors: tuple[tuple[tuple[str, str], ...], ...]
    uses: tuple[tuple[str, ...], ...]
    columns: dict[str, Column]
    declared: tuple[str, ...]
    labels: tuple[str, ...]
    fingerprints: Array
    constants: dict[str, object]
    functions: dict[str, object] | None = field(default=None, metadata={"stored": False})

    @classmethod
    def of(
        cls,
        matrix: ModelMatrix,
        frame: pd.DataFrame,
        context: Mapping[str, object],
        variables: Callable[[list[Term]], list[str]],
        declared: Collection[str | None],
    ) -> "FittedTerms":
        """Record the terms of the ``matrix`` that formulaic made from ``frame``."""
        terms = matrix.model_spec.terms
        code = " ".join(factor.expr for term in terms for factor in term.factors)
        # Only what the terms name is kept alive, and a column hides a variable of its name.
        used = {name: v for name, v in context.items() if name in code and name not in frame}
        return cls(
            tuple(tuple((f.expr, f.eval_method.value) for f in term.factors) for term in terms),
            tuple(tuple(variables([term])) for term in terms),
            {str(name): _storable(column) for name, column in frame.items()},
            tuple(name for name in frame if name in declared),
            tuple(matrix.model_spec.column_names),
            _fingerprints(matrix.to_numpy(dtype=float)),
            {name: value for name, value in used.items() if _is_constant(value)},
            {name: value for name, value in used.items() if not _is_constant(value)},
        )

    def __getstate__(self) -> dict[str, Any]:
        """Pack the functions with cloudpickle, as pickle refuses lambdas and local functions."""
        try:
            return vars(self) | {"functions": cloudpickle.dumps(self.functions)}
        except Exception:  # as after `load`, only new rows are then refused
            return vars(self) | {"functions": cloudpickle.dumps(None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, functions=cloudpickle.loads(state["functions"]))

    @property
    def unstorable(self) -> list[str]:
        """The expressions that cannot be evaluated from a file."""
        known = [*self.columns, *self.constants]
        code = (expr for term in self.factors for expr, kind in term if kind == "python")
        return [expr for expr in dict.fromkeys(code) if not is_plain(expr, known)]

    def _context(self) -> dict[str, object]:
        if self.functions is None and (code := self.unstorable):
            raise UnsupportedError(
                f"New rows cannot be coded: the formula's terms {quoted(code)} are code, and this "
                f"selection was loaded from a file, which runs none. {_AGAIN}, or {_BEFOREHAND}."
            )
        return self.constants | {"offset": lambda values: values} | (self.functions or {})

    def _same(self, values: Array, places: list[int], cause: str) -> None:
        (found, _), (wanted, size) = _fingerprints(values), self.fingerprints[:, places]
        if odd := [places[j] for j in np.flatnonzero(~(np.abs(found - wanted) <= 1e-10 * size))]:
            names = quoted([self.labels[j] for j in odd])
            raise UnsupportedError(f"New rows cannot be coded: the formula's {names} {cause}.")

    def _with_new_rows(self, needed: set[str], read: Reader, count: int) -> pd.DataFrame:
        columns = {}
        for name, old in self.columns.items():
            new = old[np.zeros(count, dtype=np.intp)]  # for a column that no wanted term reads
            if name in needed and isinstance(old, pd.Categorical):
                new = read(name, old.categories)
            elif name in needed:
                new = read(name, np.unique(old) if name in self.declared else None)
                new = np.asarray(new, dtype=old.dtype if name in self.declared else float)
            columns[name] = _joined(old, new)
        return pd.DataFrame(columns)

    def apply(self, labels: Collection[Hashable], read: Reader, count: int) -> Array:
        """The columns with these labels, for ``count`` new rows.

        They are evaluated beneath the old rows, whose values must not change by it.
        """
        terms = [Term(Factor(expr, eval_method=kind) for expr, kind in t) for t in self.factors]
        settings: dict[str, Any] = {"context": self._context(), "na_action": "ignore"}
        old = pd.DataFrame(self.columns)
        with np.errstate(all="ignore"):
            matrix = SimpleFormula(terms, _ordering="none").get_model_matrix(old, **settings)
        spec, places = matrix.model_spec, [self.labels.index(str(label)) for label in labels]
        found = pd.DataFrame(matrix).reindex(columns=list(labels)).to_numpy(dtype=float)
        self._same(found, places, f"no longer give what they gave in the fit. {_AGAIN}")
        wanted = [term for term in terms if set(spec.term_indices[term]) & set(places)]
        needed = {name for term in wanted for name in self.uses[terms.index(term)]}
        frame = self._with_new_rows(needed, read, count)
        try:
            with np.errstate(all="ignore"), thread_filter("error", DataMismatchWarning):
                matrix = spec.subset(wanted).get_model_matrix(frame, context=settings["context"])
        except (FormulaicError, DataMismatchWarning) as error:
            hint = ' To go beyond the fit\'s range, give a spline extrapolation="extend".'
            raise ValueError(
                f"The formula cannot be applied to {quoted(sorted(needed))} of X_new. {error}"
                + hint * ("bound" in str(error))
            ) from None
        values = matrix[list(labels)].to_numpy(dtype=float)
        self._same(
            values[: len(old)],
            places,
            "depend on the other rows, as x - x.mean() does. Use center(x), scale(x) or poly(x), "
            f"which remember the fit, or {_BEFOREHAND}",
        )
        return np.asarray(values[len(old) :])
