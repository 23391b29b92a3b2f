"""This module warns when a joint log density is about to be taken for pointwise terms.

PyMC builds a log density in one way for all purposes. But a sampler adds it to the priors, whereas
``pm.compute_log_likelihood`` compiles it as an output of its own, which PyTensor lets us see.
"""

from typing import Any

from pytensor.compile import SharedVariable, optdb
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.variable import TensorVariable

from pm_selective.errors import warn

_NAME = "pm_selective_joint"


def marked_joint(logp: TensorVariable) -> TensorVariable:
    """Mark the log density of observed rows that depend on each other."""
    setattr(logp.tag, _NAME, True)
    return logp


class _Notice(GraphRewriter):
    """This pass only looks at a graph's outputs, and changes nothing."""

    def apply(self, fgraph: Any) -> None:
        is_joint = any(hasattr(output.tag, _NAME) for output in fgraph.outputs)
        if is_joint and not all(isinstance(each, SharedVariable) for each in fgraph.inputs):
            warn(
                "Selection makes the rows dependent, so PyMC's log likelihood is one number a "
                "draw, and az.loo and az.compare would take the data for a single observation. "
                "For one term a row, call pms.compute_log_likelihood(idata, model=model)."
            )


if _NAME not in optdb:
    optdb.register(_NAME, _Notice(), "fast_run", "fast_compile", "merge", position=-10)
