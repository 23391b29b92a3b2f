"""A formula such as ``"y ~ age + C(site) + dose:age"``, applied to a table through formulaic.

The formula is the user's own code. The table's names and values are only ever looked up.

The formula's code sees most columns as floats, which are safe for arithmetic: a power of integers
overflows in silence, and a sum of Booleans is their "or". A column keeps its own type where floats
would lose something, or fail.
"""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FactorEvaluationError, FormulaicError
from formulaic.parser import DefaultFormulaParser

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import Table, refuse_repeated_names
from pm_selective.data.encoding import Encoding, Expansion
from pm_selective.data.formula.terms import FittedTerms
from pm_selective.data.formula.text import advice, functions_for, habit
from pm_selective.data.kinds import Column, describe, observed_levels, read_column, why_unknown
from pm_selective.errors import quoted, thread_filter, warn

_Typing = dict[str, np.ndarray]

_CATEGORICAL = re.compile(r"C\((?:`([^`]*)`|(\w+))(?:\)|,.*\))")
_ALL_COLUMNS = re.compile(r"(?<![\w)\]])\.(?!\w)")
# In a Python expression: a quoted name, a string, or a name that is not called or a keyword.
_WORDS = re.compile(
    r"""`([^`]*)`|\bQ\(['"](.*?)['"]\)|'[^']*'|"[^"]*"|(?<![.\w])(\w+)\b(?!\(|=[^=])"""
)


def _integers(column: pd.Series) -> np.ndarray:
    values = column.tolist()
    fits = max(map(abs, values), default=0) < 2**63
    return np.array(values, dtype=np.int64 if fits else object)


def typings(
    columns: Mapping[str, pd.Series], declared: Collection[str | None], code: list[str]
) -> list[_Typing]:
    """List the sets of columns to pass in their own types, not as floats, in the order to try."""
    kinds = {name: pd.api.types.infer_dtype(column) for name, column in columns.items()}
    booleans = {name: columns[name].to_numpy(bool) for name in columns if kinds[name] == "boolean"}
    integers = {name: _integers(columns[name]) for name in columns if kinds[name] == "integer"}

    def used_with(name: str, pattern: str) -> bool:
        return any(name in each and re.search(pattern, each) for each in code)

    needed = {name: v for name, v in booleans.items() if used_with(name, r"\b(True|False|str)\b")}
    for name, values in integers.items():
        long = np.abs(values).max() > 2**53 and (name in declared or not used_with(name, r"\*"))
        if long or used_with(name, r"\bstr\b"):
            needed[name] = values
    # On integers, ^ and ~ work on the bits, where a power and a negation are meant.
    harmless = {name: v for name, v in integers.items() if not used_with(name, r"[~^]")}
    options = [needed, needed | booleans, needed | booleans | harmless]
    return list({len(option): option for option in options}.values())


def _is_lookup(factor: Any) -> bool:
    return factor.eval_method.value == "lookup"


def _declared(factor: Any) -> str | None:
    """The column inside ``C(...)``, if that is what this factor is."""
    match = None if _is_lookup(factor) else _CATEGORICAL.fullmatch(factor.expr)
    return (match[1] or match[2]) if match else None


def _is_offset(term: Any) -> bool:
    return any(not _is_lookup(each) and each.expr.startswith("offset(") for each in term.factors)


def _is_intercept(term: Any) -> bool:
    return term.degree == 0


class TableFormula:
    """A parsed formula, with the columns of the table that it uses.

    ``intercept`` is None where the model absorbs any constant, so that "- 1" changes nothing. The
    dot passes over the ``reserved`` columns.
    """

    def __init__(
        self, text: str, table: Table, *, intercept: bool | None, reserved: Collection[Hashable]
    ) -> None:
        self._text, self._table = text, table
        self._offered = [name for name in table.names if name not in reserved]
        self._places = {name: j for j, name in enumerate(table.names) if isinstance(name, str)}
        self._functions = functions_for(text, len(table.data))
        self._left, right = self._parse(implied_intercept=True)
        self._offsets = [term for term in right if _is_offset(term)]
        self._offset_terms: FittedTerms | None = None
        if re.search(r"-\s*offset\(", text):
            raise ValueError(
                f"The formula {text!r} subtracts an offset, which only removes the term. Put the "
                "sign inside, as in 'y ~ age + offset(-baseline)'."
            )
        right = [term for term in right if not _is_offset(term)]
        if intercept is None:
            intercept, right = True, [*Formula("1"), *(t for t in right if not _is_intercept(t))]
        if intercept and not any(map(_is_intercept, right)):
            raise ValueError(
                f"The formula {text!r} removes the intercept, but intercept=True. Pass "
                'intercept=False, or take "- 1" or "+ 0" out of the formula.'
            )
        if not intercept and any(map(_is_intercept, self._parse(implied_intercept=False)[1])):
            raise ValueError(
                f"The formula {text!r} asks for an intercept, but intercept=False. Pass "
                'intercept=True, or take the "1" out of the formula.'
            )
        self._right = [term for term in right if intercept or not _is_intercept(term)]
        if all(map(_is_intercept, right)):
            raise ValueError(f"The formula {text!r} has no features. Name some after the '~'.")
        self.feature_names = self._variables(right)
        self._refuse_unusable_names()
        self._declared = {_declared(factor) for term in right for factor in term.factors}
        outcome = self._variables(self._left)
        if any(set(outcome) <= set(self._variables([term])) for term in right if outcome):
            raise ValueError(
                f"The response is among the features: {quoted(outcome)} stands on both sides of "
                f"the formula {text!r}. Take it out of the right side."
            )

    @property
    def unnamed_features(self) -> list[str]:
        """The columns that came in through the dot."""
        named = {"".join(groups) for groups in _WORDS.findall(self._text)}
        return [name for name in self.feature_names if name not in named]

    def _refuse_unusable_names(self) -> None:
        """Refuse columns that formulaic would pass over, or take for something else."""
        names, text = self._offered, self._text
        every = _ALL_COLUMNS.search(re.sub("`[^`]*`", "name", text))
        unusable = [name for name in names if every and not isinstance(name, str)]
        unusable += ["1"] if "1" in self._places and (every or "`1`" in text) else []
        called = set(re.findall(r"(?<![.\w])(\w+)\(", text))
        unusable += [name for name in self.feature_names if name in called]
        if unusable:
            raise ValueError(
                f"The formula {text!r} cannot use the columns {quoted(unusable)}: a name must be "
                "text, other than '1' and the functions that the formula calls. Rename them, or "
                "pass the response's name as y."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            # What is not finite is reported by name afterwards.
            with np.errstate(all="ignore"), thread_filter("error", DataMismatchWarning):
                yield
        except DataMismatchWarning as error:
            raise ValueError(
                f"The levels in the formula {self._text!r} do not cover the data. List every "
                f"level, or leave out the other rows. {error}"
            ) from error
        except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
            raise ValueError(
                f"The formula {self._text!r} cannot be applied to X, whose columns are "
                f"{quoted(self._table.names)}. {advice(self._text, self._table.names, error)}"
            ) from None

    def _parse(self, *, implied_intercept: bool) -> tuple[list[Any], list[Any]]:
        with self._explained():
            parsed = Formula.from_spec(
                self._text,
                parser=DefaultFormulaParser(include_intercept=implied_intercept),
                context={
                    "__formulaic_variables_available__": [
                        name for name in self._offered if isinstance(name, str)
                    ],
                    # "." needs this key, which the parser sets only with an implied intercept.
                    "__formulaic_variables_used_lhs__": [],
                },
            )
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        simple = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
        if not simple or [len(term.factors) for term in left or ()] != [1]:
            raise ValueError(
                f"The formula {self._text!r} must have one response, a '~', and one sum of "
                f"features, as in 'y ~ age + C(site)'. {habit(self._text)}".strip()
            )
        return list(left or ()), list(right or ())

    def _variables(self, terms: list[Any]) -> list[str]:
        names = []
        for factor in (factor for term in terms for factor in term.factors):
            if _is_lookup(factor) and factor.expr not in self._places:
                raise ValueError(
                    f"The formula {self._text!r} names {factor.expr!r}, which is not a column "
                    f"of X. {why_unknown(factor.expr, self._table.names)}Its columns are "
                    f"{quoted(self._table.names)}."
                )
            if _is_lookup(factor):
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names += ["".join(groups) for groups in _WORDS.findall(factor.expr)]
        return [name for name in dict.fromkeys(names) if name and name in self._places]

    def _read(self, names: list[str]) -> dict[Hashable, Column]:
        return {
            name: read_column(
                self._table.column(self._places[name]),
                describe(name),
                declared=name in self._declared,
            )
            for name in names
        }

    def _matrix(
        self, terms: list[Any], columns: Mapping[Hashable, Any], rows: Indices
    ) -> tuple[Any, FittedTerms]:
        """Evaluate the terms on ``columns``, which hold only these complete ``rows``."""
        computed = [term for term in terms if not all(map(_is_lookup, term.factors))]
        code = [each.expr for term in computed for each in term.factors if not _is_lookup(each)]
        typed = {
            name: self._table.typed_column(self._places[name]).iloc[rows]
            for name in self._variables(computed)
            if not isinstance(columns[name], pd.Categorical)
        }
        *earlier, last = typings(typed, self._declared, code)

        def evaluate(exact: Mapping[str, np.ndarray]) -> tuple[Any, FittedTerms]:
            frame = pd.DataFrame(dict([*columns.items(), *exact.items()]), index=range(len(rows)))
            matrix = SimpleFormula(terms).get_model_matrix(
                frame, context=self._functions, na_action="ignore"
            )
            return matrix, FittedTerms.of(
                matrix, frame, self._functions, self._variables, self._declared
            )

        with self._explained():
            for exact in earlier:
                with suppress(FactorEvaluationError):
                    return evaluate(exact)
            return evaluate(last)

    def _for_all_rows(self, terms: list[Any]) -> tuple[pd.DataFrame, FittedTerms]:
        """Evaluate the terms, with NaN where a column is missing, which ``y > 0`` would hide."""
        columns, every = self._read(self._variables(terms)), np.arange(len(self._table.data))
        gaps = np.any([every < 0, *map(pd.isna, columns.values())], axis=0)
        if gaps.all():
            raise ValueError(
                f"No row has a value for {quoted(list(columns))}, which the formula "
                f"{self._text!r} needs. Fill in the missing values, or name other columns."
            )
        rows = every[~gaps]
        complete = {name: each[rows] for name, each in columns.items()}
        matrix, fitted = self._matrix(terms, complete, rows)
        values = matrix.to_numpy(dtype=float)
        if undefined := np.isnan(values).any(axis=1).sum():
            warn(
                f"The formula's {quoted([each.factors[0].expr for each in terms])} is not defined "
                f"in {undefined} complete rows, which now count as missing. Change the "
                "transformation: to leave rows out by their response biases the fit."
            )
        return pd.DataFrame(values, index=rows, columns=matrix.columns).reindex(every), fitted

    def response(self) -> tuple[Any, Hashable]:
        """The left side, for every row as given, and its name."""
        factor = self._left[0].factors[0]
        if _is_lookup(factor):
            return self._table.column(self._places[factor.expr]), factor.expr
        matrix = self._for_all_rows(self._left)[0]
        if factor.expr.startswith("Surv("):
            return matrix, factor.expr
        if matrix.shape[1] != 1:
            raise ValueError(
                f"The response {factor.expr!r} of the formula makes {matrix.shape[1]} columns. "
                "Put one column before the '~', without C()."
            )
        return matrix.iloc[:, 0], factor.expr

    def offset(self) -> Array | None:
        """The sum of the terms ``offset(...)``, for every row as given."""
        if not self._offsets:
            return None
        matrix, self._offset_terms = self._for_all_rows(self._offsets)
        if list(matrix.columns) != [term.factors[0].expr for term in self._offsets]:
            raise ValueError(
                f"Each offset(...) in the formula {self._text!r} must be a term of its own, and "
                "hold one column of numbers, as in 'y ~ age + offset(log(years))'."
            )
        return np.asarray(matrix.to_numpy(dtype=float).sum(axis=1))

    def features(self) -> dict[Hashable, Column]:
        """The columns that the right side uses, for every row as given."""
        return self._read(self.feature_names)

    def expand(self, columns: Mapping[Hashable, Column], rows: Indices | None) -> Expansion:
        """Build the right side's matrix from these complete ``rows`` of `features`, or from all."""
        ready: dict[Hashable, Any] = dict(columns)
        for name, column in columns.items():
            if isinstance(column, pd.Categorical):
                ready[name] = observed_levels(column, describe(name))
            elif name in self._declared:
                observed_levels(column, describe(name))
                if np.all((column % 1 == 0) & (np.abs(column) < 2**53)):
                    ready[name] = column.astype(np.int64)  # the level "2", not "2.0"
        rows = np.arange(len(self._table.data)) if rows is None else rows
        matrix, fitted = self._matrix(self._right, ready, rows)
        labels = list(matrix.model_spec.column_names)
        refuse_repeated_names(labels, "the formula's columns")
        values = matrix.to_numpy(dtype=float)
        if bad := [labels[j] for j in np.flatnonzero(~np.isfinite(values).all(axis=0))]:
            raise ValueError(
                f"The formula makes NaN or infinite values in {quoted(bad)}. Change the "
                "transformation, or leave out the rows where it is not defined."
            )
        given: list[Hashable] = []
        blocks, names, source = [], [], []
        for term, places in matrix.model_spec.term_indices.items():
            if _is_intercept(term):
                continue
            name = ":".join(factor.expr for factor in term.factors)
            short = _declared(term.factors[0]) if len(term.factors) == 1 else None
            # A term without columns, such as a single level, is reported as a constant.
            blocks.append(values[:, places] if places else np.zeros((len(values), 1)))
            names += [labels[j] for j in places] or [name]
            source += [len(given)] * blocks[-1].shape[1]
            taken = short in given or short in labels
            given.append(name if short is None or taken else short)
        made = np.hstack(blocks), tuple(given), tuple(names), np.array(source, np.intp)
        return Expansion(*made, Encoding(terms=fitted, offset_terms=self._offset_terms))
