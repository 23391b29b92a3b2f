"""Which of a formula's expressions may be evaluated when they come from a file.

Opening a file, and predicting from it, must run no code of its author's. So only arithmetic,
formulaic's transforms and NumPy's elementwise functions pass.
"""

import ast
from collections.abc import Collection

import numpy as np
from formulaic.utils.code import sanitize_variable_names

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
    """Whether it needs nothing but these columns and constants, and the functions above."""
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")
    except SyntaxError:
        return False
    known = {*variables, *(alias for alias, name in aliases.items() if name in variables)}
    return all(_is_plain(node, known) for node in ast.walk(tree))
