"""An exported program without the work that its input does not affect."""

import operator
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, fx, nn

from torchtv.kernels.recording import Call, is_recorded

_VIEW, _PERMUTE = torch.ops.aten.view.default, torch.ops.aten.permute.default
#: The commonest operations, which Python calls twice as fast as methods of their first argument.
_ARITHMETIC = ("add", "sub", "mul", "div")
_METHODS = (
    *(*_ARITHMETIC, "lerp", "addcmul", "reciprocal", "square", "sqrt", "neg", "log", "pow", "abs"),
    *("maximum", "minimum", "clamp", "clamp_min", "clamp_max", "eq", "ne", "sum", "roll"),
    *("view", "permute", "select", "select_scatter", "index_select", "unsqueeze", "expand"),
)


def folded(program: torch.export.ExportedProgram, calls: Sequence[Call]) -> fx.GraphModule:
    """A graph of what depends on the input, which reads the rest from buffers."""
    stored, specs = program.state_dict | program.constants, program.graph_signature.input_specs
    given = {spec.arg.name: stored[spec.target] for spec in specs if spec.target in stored}
    graph, holder = fx.Graph(), nn.Module()
    known: dict[fx.Node, fx.node.Argument] = {}
    kept: dict[fx.Node, fx.node.Argument] = {}

    def argument(node: fx.Node) -> fx.node.Argument:
        if node not in kept and isinstance(value := known[node], Tensor):
            holder.register_buffer(name := f"constant{len(kept)}", value.detach().clone())
            kept[node] = graph.get_attr(name)
        return kept[node] if node in kept else known[node]

    def with_tensors(node: fx.Node) -> tuple[fx.node.Argument, ...]:
        """PyTorch would make a tensor of a number in every call, which doubles a sum's time."""
        first, other, *rest = fx.map_arg(node.args, argument)
        like = node.meta["val"]
        if isinstance(other, int | float) and like.is_floating_point():
            number = torch.tensor(other, dtype=like.dtype, device=like.device)
            holder.register_buffer(name := f"number{len(kept)}", number)
            other = graph.get_attr(name)
        return first, other, *rest

    for node in _simplified(program.graph):
        if node.name in given:
            known[node] = given[node.name]
            continue
        if node.op != "call_function":
            kept[node] = graph.node_copy(node, argument)
            continue
        target, inputs = cast(Callable[..., Tensor], node.target), (node.args, node.kwargs)
        if is_recorded(node):
            index, tensors = cast(tuple[int, list[fx.Node]], node.args)
            target, inputs = cast(Callable[..., Tensor], calls[index]), (tuple(tensors), {})
        if all(x in known for x in node.all_input_nodes):
            arguments, options = fx.map_arg(inputs, known.__getitem__)
            known[node] = target(*arguments, **options)
        elif isinstance(target, Call):
            holder.add_module(name := f"call{calls.index(target)}", _Primitive(target))
            kept[node] = graph.call_module(name, *fx.map_arg(inputs, argument))
        elif (name := target.__name__.partition(".")[0]) in _METHODS and _is_on_tensor(node):
            given_args, given_options = fx.map_arg(inputs, argument)
            given_args = with_tensors(node) if name in _ARITHMETIC else given_args
            kept[node] = graph.call_method(name, given_args, given_options)
        else:
            kept[node] = graph.call_function(target, *fx.map_arg(inputs, argument))
    module = fx.GraphModule(holder, graph)
    module.graph.eliminate_dead_code()
    module.recompile()
    return module


def _simplified(graph: fx.Graph) -> list[fx.Node]:
    """The nodes that are needed, with nothing done twice. A lone result is no longer in a list."""
    first: dict[str, fx.Node] = {}
    for node in graph.nodes:
        if node.op != "call_function":
            continue
        source = next(iter(node.all_input_nodes), node)
        if node.target is _VIEW and source.target is _VIEW:
            node.update_arg(0, source.args[0])
        if (same := _unchanged(node, source)) is not None:
            node.replace_all_uses_with(same)
        elif is_recorded(node) or not any(map(is_recorded, node.users)):  # which may overwrite it
            same = first.setdefault(repr((node.target, node.args, node.kwargs)), node)
            if same is not node:
                node.replace_all_uses_with(same)
    return [node for node in graph.nodes if node.users or node.op != "call_function"]


def _unchanged(node: fx.Node, source: fx.Node) -> fx.Node | None:
    """The earlier node that this one only hands on, such as by a view to its own shape."""
    if node.target is operator.getitem and is_recorded(source) and len(source.meta["val"]) == 1:
        return source
    if node.target is _VIEW and isinstance(viewed := node.args[0], fx.Node):
        old, new = (str(getattr(x.meta["val"], "shape", "")) for x in (viewed, node))
        return viewed if old == new else None
    if node.target is _PERMUTE and source.target is _PERMUTE:
        first, second = cast(list[list[int]], [source.args[1], node.args[1]])
        if [first[axis] for axis in second] == list(range(len(first))):
            return source.all_input_nodes[0]
    return None


def _is_on_tensor(node: fx.Node) -> bool:
    first = node.args[0]
    return isinstance(first, fx.Node) and isinstance(first.meta.get("val"), Tensor | list)


class _Primitive(nn.Module):
    """It runs its kernel, or in a trace its formula. An operator that it uses moves with it."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self.call, self.owner = call, getattr(call.primitive, "__self__", None)

    def forward(self, *tensors: Tensor) -> Tensor | tuple[Tensor, ...]:
        return self.call(*tensors)

    __call__ = forward  # a module's search for hooks would take as long as a small kernel
