"""PyTensor Ops for arithmetic that brings its own gradient, and so leaves PyTensor nothing to compile.

The arithmetic's plain graph gives second derivatives, and stands in for it on back ends such as JAX.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.basic import Alloc
from pytensor.tensor.rewriting.basic import register_specialize

from bayesmix.pymc.calling import python_caller, quietly
from bayesmix.pymc.stacks import PortableOp


class Arithmetic:
    """A function of arrays, of which the first `n_parameters` are differentiable. So are its first `n_results`."""

    n_parameters = 1
    n_results = 1
    sums = False  # whether `forward` ends with the gradient of the first result's sum, in each parameter

    def shapes(self, inputs: Sequence[Any]) -> list[Any]:
        """Of the outputs, from those of the inputs."""
        raise NotImplementedError

    def forward(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """The results, then anything that `backward` can use. All are arrays of floats."""
        raise NotImplementedError

    def backward(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        """A cost's gradient in the parameters, from the inputs, the outputs, and its gradient in each result."""
        raise NotImplementedError

    def plain(self, *inputs: Any) -> Sequence[Any]:
        """The results, by PyTensor's own Ops."""
        raise NotImplementedError


class _ArithmeticOp(PortableOp):
    __props__ = ("arithmetic",)
    method: str  # of the arithmetic

    def __init__(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{type(self.arithmetic).__name__}}}"

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list[Any]]) -> None:
        for output, result in zip(outputs, quietly(self.arithmetic, self.method, inputs), strict=True):
            output[0] = result


class Forward(_ArithmeticOp):
    method = "forward"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(own) for own in inputs]
        shapes = self.arithmetic.shapes([own.type.shape for own in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        return self.arithmetic.shapes(shapes)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        results = [k < self.arithmetic.n_results for k in range(len(node.outputs))]
        return [[k < self.arithmetic.n_parameters and own for own in results] for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """A result that the cost does not use gets a single zero, which spares `backward` a large array."""
        given = [
            pt.as_tensor(np.zeros((1,) * output.ndim)) if _is_disconnected(cotangent) else cotangent
            for output, cotangent in zip(outputs[: self.arithmetic.n_results], cotangents, strict=False)
        ]
        gradients = Backward(self.arithmetic)(*inputs, *outputs, *given, return_list=True)
        return [*gradients, *(DisconnectedType()() for _ in inputs[len(gradients) :])]

    def plain(self, node: Apply) -> list[Any]:
        results = self.arithmetic.plain(*node.inputs)
        shapes = self.arithmetic.shapes([tuple(own.shape) for own in node.inputs])
        return [*results, *(pt.zeros(unused) for unused in shapes[len(results) :])]


class Backward(_ArithmeticOp):
    method = "backward"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [own.type() for own in inputs[: self.arithmetic.n_parameters]])

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        return list(shapes[: self.arithmetic.n_parameters])

    def _differentiable(self, n_inputs: int) -> list[int]:
        """The parameters and the cotangents. The forward outputs are only a shortcut."""
        return [*range(self.arithmetic.n_parameters), *range(n_inputs - self.arithmetic.n_results, n_inputs)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        connected = self._differentiable(len(node.inputs))
        return [[k in connected] * len(node.outputs) for k in range(len(node.inputs))]

    def _apart(self, inputs: Sequence[Any]) -> tuple[dict[int, Any], list[Any]]:
        """Stand-ins for the differentiable inputs, which may depend on each other, and the plain outputs of those."""
        n, own = self.arithmetic.n_parameters, {k: inputs[k].type() for k in self._differentiable(len(inputs))}
        parameters, cotangents = list(own.values())[:n], list(own.values())[n:]
        n_outputs = len(self.arithmetic.shapes([tensor.type.shape for tensor in inputs]))
        results = self.arithmetic.plain(*parameters, *inputs[n : -n_outputs - len(cotangents)])
        cost = sum((result * cotangent).sum() for result, cotangent in zip(results, cotangents, strict=True))
        return own, pytensor.grad(cost, parameters, disconnected_inputs="ignore")

    def plain(self, node: Apply) -> list[Any]:
        own, gradients = self._apart(node.inputs)
        return graph_replace(gradients, {stand_in: node.inputs[k] for k, stand_in in own.items()}, strict=False)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        own, gradients = self._apart(inputs)
        used = {k: cotangent.type() for k, cotangent in enumerate(cotangents) if not _is_disconnected(cotangent)}
        cost = sum((gradients[k] * stand_in).sum() for k, stand_in in used.items())
        second = pytensor.grad(cost, list(own.values()), disconnected_inputs="ignore")
        actual = {own[k]: inputs[k] for k in own} | {used[k]: cotangents[k] for k in used}
        found = dict(zip(own, graph_replace(second, actual, strict=False), strict=True))
        return [found[k] if k in found else DisconnectedType()() for k in range(len(inputs))]


def _is_disconnected(cotangent: Any) -> bool:
    return isinstance(cotangent.type, DisconnectedType)


@register_funcify_and_cache_key(_ArithmeticOp)
def _in_numba(op: _ArithmeticOp, node: Apply, **_: Any) -> tuple[Any, str | None]:
    return python_caller(op.arithmetic, op.method, [output.ndim for output in node.outputs])


@register_specialize
@node_rewriter([Backward])
def bayesmix_gradient_of_sum(fgraph: Any, node: Apply) -> list[Any] | None:
    """A sampler's cost has only the first result's sum. Then `forward` has done the work, and `backward` need not run.

    Such a cost's gradient in that result is an array filled with one number, and in the others it is zero.
    """
    arithmetic = node.op.arithmetic
    first, *others = node.inputs[-arithmetic.n_results :]
    filled = first.owner and isinstance(first.owner.op, Alloc) and all(first.owner.inputs[0].type.broadcastable)
    if not (arithmetic.sums and filled and all(isinstance(own, Constant) and not own.data.any() for own in others)):
        return None
    factor = first.owner.inputs[0].squeeze()
    return [factor * gradient for gradient in node.inputs[: -arithmetic.n_results][-arithmetic.n_parameters :]]


@node_rewriter([Forward, Backward])
def _to_plain_graph(fgraph: Any, node: Apply) -> list[Any]:
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, node.op.plain(node), strict=True)]


# Before all other rewrites, so that they serve the plain graph too.
optdb.register("bayesmix_plain_graph", in2out(_to_plain_graph), "jax", "pytorch", "mlx", position=-1)
