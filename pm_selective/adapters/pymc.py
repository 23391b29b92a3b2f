"""What differs between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6)."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.op import Op


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, and works in both versions."""

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """The symbolic shape of each output."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """The shapes come last; only PyTensor 2 passes the graph before the node."""
        return self.output_shapes(arguments[-1])

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            """PyTensor 2's name for ``pullback``."""
            return self.pullback(inputs, outputs, cotangents)
