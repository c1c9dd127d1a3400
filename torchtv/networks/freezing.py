"""A network for one instrument: its trace, with all that f does not affect worked out."""

import copy

import torch
from torch import Tensor, fx, nn

from torchtv.common.checks import check_positive
from torchtv.operators.base import Operator


def freeze(net: nn.Module, A: Operator, *, noise: float | None = None) -> nn.Module:
    """A plain module for which `camera(f)` is `net(f, A, noise=noise)`, for any batch size.

    All that depends only on A and the weights is done once, and kept in buffers. It never waits for
    the host, compiles to one graph, and exports to a program that needs no torchtv. Like any trace,
    it checks no value, looks for no slip, and does not give way to TV on drawings.

    Args:
        net: a network, or a solver with `tol=0`. Later changes to it have no effect.
        A: one operator for all samples, on the device and in the precision that it will run with.
        noise: its standard deviation. Without it, every call estimates it, if `net` has no μ.

    >>> A, solver = operators.PartialDCT((8, 8)), torchtv.IADM(500, beta=64, tol=0, max_iter=2)
    >>> torchtv.freeze(solver, A)(A(torch.rand(5, 8, 8))).shape
    torch.Size([5, 8, 8])
    """
    if not isinstance(A, Operator) or A.batch_shape:
        raise TypeError(f"A must be one torchtv operator for all samples, got {A!r}")
    check_positive(noise or 0.0, "noise", or_zero=True)
    call = copy.deepcopy(_Call(net, A, noise)).eval().requires_grad_(False)
    with torch.no_grad():
        one = call.A(call.A._default_image())
        sizes = ({0: torch.export.Dim.DYNAMIC},)
        # Five, since a size that equals another would be taken for it.
        program = torch.export.export(call, (torch.stack([one] * 5),), dynamic_shapes=sizes)
        graph = _folded(program.run_decompositions({}))
    return Frozen(graph, tuple(one.shape), one.dtype)


class Frozen(nn.Module):
    def __init__(self, graph: fx.GraphModule, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        super().__init__()
        self.steps, self.shape, self.dtype = graph, shape, dtype

    def forward(self, f: Tensor) -> Tensor:
        if f.shape[-len(self.shape) :] != self.shape or f.dtype != self.dtype:
            raise ValueError(
                f"f must be {self.dtype} and end in the shape {self.shape}, as it was frozen; got "
                f"{f.dtype} of shape {tuple(f.shape)}"
            )
        (u,) = self.steps(f.reshape(-1, *self.shape))
        return u.reshape(*f.shape[: -len(self.shape)], *u.shape[1:])


class _Call(nn.Module):
    def __init__(self, net: nn.Module, A: Operator, noise: float | None) -> None:
        super().__init__()
        self.net, self.A, self.told = net, A, {} if noise is None else {"noise": noise}

    def forward(self, f: Tensor) -> Tensor:
        return self.net(f, self.A, **self.told)


def _folded(program: torch.export.ExportedProgram) -> fx.GraphModule:
    """A graph of what depends on f, which reads the rest from buffers."""
    stored, specs = program.state_dict | program.constants, program.graph_signature.input_specs
    given = {spec.arg.name: stored[spec.target] for spec in specs if spec.target in stored}
    graph, holder = fx.Graph(), nn.Module()
    known: dict[fx.Node, object] = {}
    kept: dict[fx.Node, fx.Node] = {}

    def buffered(value: object) -> object:
        if not isinstance(value, Tensor):
            return value
        holder.register_buffer(
            name := f"constant{len([*holder.buffers()])}", value.detach().clone()
        )
        return graph.get_attr(name)

    def argument(node: fx.Node) -> fx.Node:
        if node not in kept:
            kept[node] = buffered(known[node])  # type: ignore[assignment]
        return kept[node]

    for node in program.graph.nodes:
        if node.name in given:
            known[node] = given[node.name]
        elif node.op == "call_function" and not node.users:  # an assertion
            continue
        elif node.op == "call_function" and all(x in known for x in node.all_input_nodes):
            arguments, options = fx.map_arg((node.args, node.kwargs), known.__getitem__)  # type: ignore[arg-type]
            known[node] = node.target(*arguments, **options)
        else:
            kept[node] = graph.node_copy(node, argument)
            kept[node].meta = {}
    graph.eliminate_dead_code()
    return fx.GraphModule(holder, graph)
