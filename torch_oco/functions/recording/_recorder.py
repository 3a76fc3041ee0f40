"""Records one call of a function.

A `TorchDispatchMode` sees each kernel, and a rule translates it. Nodes are kept by storage and
stride, so views and writes through them need no rules. A `TorchFunctionMode` sees what calls no
kernel, such as `.tolist()`.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from torch_oco._precision import precision_of
from torch_oco.functions._builder import Builder, storage_of
from torch_oco.functions._graph import Node, Unread, ordered
from torch_oco.functions.recording._memory import Held, Memory
from torch_oco.functions.recording._rules import in_custom_function, users_line
from torch_oco.functions.recording._translation import (
    Operation,
    describe,
    results_of,
    tensors_in,
    translate,
)

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:
    TorchDispatchMode = type("Missing", (), {})  # type: ignore[assignment,misc]

#: The kernels whose backward pass is tested to give a subgradient on their kinks. That of any other
#: may not, in this release of torch or the next: cdist's gives every tied entry the whole slope.
TRUSTED_KERNELS = frozenset(
    {"abs", "relu", "leaky_relu", "clamp", "clamp_min", "clamp_max", "maximum", "minimum"}
    | {"max", "min", "amax", "amin", "linalg_vector_norm"}
)

_CURRENT: "ContextVar[Recorder | None]" = ContextVar("recorder", default=None)


def can_record() -> bool:
    """Whether this torch has all the private names that recording uses. Any release may drop one.

    Torch's names for its kernels are private too, but one that has no rule is merely left unread.
    """
    return (
        hasattr(TorchDispatchMode, "__torch_dispatch__")
        and hasattr(torch._C, "DisableTorchFunction")
        and hasattr(torch.ops.aten.add.Tensor, "_schema")
        and hasattr(torch.UntypedStorage, "_cdata")
        and hasattr(Tensor, "_backward_hooks")
    )


@dataclass
class Record:
    """What one call did.

    Attributes:
        escapes: The ways in which a variable's value left the record, after which it may have come
            back as a constant or chosen a branch.
        stale: Tensors that were computed from a variable where the record could not see it.
        kernels: The names of the operations that read a variable.
        untrusted: Whether a kink lies in a kernel that is not among the `TRUSTED_KERNELS`.
    """

    builder: Builder
    output: Node | None = None
    precision: float = 0.0
    escapes: list[Unread] = field(default_factory=list)
    stale: list[Unread] = field(default_factory=list)
    kernels: set[str] = field(default_factory=set)
    untrusted: bool = False


def current_recorder() -> "Recorder | None":
    recorder = _CURRENT.get()
    return recorder if recorder and not recorder.paused else None


def _made_from(node: Node, inputs: set[Node]) -> list[Node]:
    """The nodes that a rule put between `inputs` and `node`. It may have undone a reshape."""
    return ordered(node, inputs | {part for given in inputs for part in given.inputs})


def _detach_again(cause: Unread, tensor: Tensor) -> Tensor:
    """Detach, so that a record of the replay blames the line that the user wrote."""
    detached = tensor.detach()
    if (recorder := current_recorder()) and recorder.memory.holds(tensor):
        recorder.detached[storage_of(tensor)] = cause
    return detached


class Recorder(TorchDispatchMode):
    # Torch saves process-wide flags in a mode on entry and restores them on exit. With one stack of
    # them for all recorders, threads may leave in any order.
    _shared = vars(TorchDispatchMode())
    _lock = threading.Lock()

    def __init__(self, groups: Sequence[Sequence[Tensor]]) -> None:
        vars(self).update(self._shared)
        self.record = Record(Builder())
        self.memory = Memory(self.record.builder)
        self.paused = False
        #: By storage, the latest .detach() or .data of it.
        self.detached: dict[int, Unread] = {}
        self._variables: list[tuple[Tensor, Node]] = []
        self._unrelated: set[Any] = set()
        for position, group in enumerate(groups):
            for tensor in group:
                number = len(self._variables)
                node = Node("variable", (), tuple(tensor.shape), number, uses=1 << position)
                self._variables.append((tensor, node))
                self.memory.write(tensor, Held(node, 0.0, tensor.requires_grad))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first operation imports torch's compiler, which takes a second."""
        return False

    def __enter__(self) -> Any:
        self._token = _CURRENT.set(self)
        with self._lock:
            return super().__enter__()  # type: ignore[no-untyped-call]

    def __exit__(self, *details: Any) -> None:
        _CURRENT.reset(self._token)
        with self._lock:
            super().__exit__(*details)  # type: ignore[no-untyped-call]

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, facts = kwargs or {}, describe(func)
        with torch._C.DisableTorchFunction():
            if self.paused or facts.passive:
                if not self.paused and not torch.is_grad_enabled():
                    self._note_unfollowed_view(args)
                return func(*args, **kwargs)
            arguments = {**dict(zip(facts.arguments, args, strict=False)), **kwargs}
            return self._run(func, facts, arguments, lambda: func(*args, **kwargs))

    def _run(self, func: Any, facts: Operation, arguments: dict[str, Any], run: Any) -> Any:
        g, given = self.record.builder, tensors_in(list(arguments.values()))
        held = {id(tensor): value for tensor in given if (value := self._read(tensor))}
        operands: dict[int, Node | Tensor] = {}
        for tensor in given if held else ():
            if id(tensor) in held:
                operands[id(tensor)] = held[id(tensor)].node
            else:
                operands[id(tensor)] = (
                    g.node(tensor) if tensor.is_floating_point() else tensor.clone()
                )
        for tensor in tensors_in([arguments.get(key) for key in facts.written]):
            if tensor.layout == torch.strided:
                g.release(tensor)
        returned = run()
        results = results_of(facts, arguments, returned)
        if not held and not facts.random:
            for tensor in results if facts.written else ():
                if self.memory.holds(tensor):
                    self.memory.write(tensor, Held(g.node(tensor.clone())))
            return returned
        if not results or any(t.layout != torch.strided or t.is_nested for t in results):
            if returned is not None:
                self.escape(".item()" if facts.name == "_local_scalar_dense" else facts.name)
            return returned
        masks = any(id(tensor) in held and tensor.dtype == torch.bool for tensor in given)
        if facts.shapes_by_value and (masks or facts.name != "index"):
            self.escape("a selection whose size depends on a variable")
        self.record.kernels.add(facts.name)
        if any(tensor.is_floating_point() for tensor in results):
            for tensor in given:
                if id(tensor) in held:
                    operands[id(tensor)] = self._as_autograd_sees(tensor, held[id(tensor)])
        if facts.random:
            nodes = [self._draw(facts, tensor, list(held.values())) for tensor in results]
        else:
            nodes = translate(g, func, arguments, operands, results)
        if facts.name not in TRUSTED_KERNELS:
            inputs = {operand for operand in operands.values() if isinstance(operand, Node)}
            made = (part for node in nodes for part in _made_from(node, inputs))
            self.record.untrusted |= any(part.kinked for part in made)
        precision = max((value.precision for value in held.values()), default=0.0)
        followed = any(value.followed for value in held.values())
        for tensor, node in zip(results, nodes, strict=True):
            own = max(precision, precision_of(tensor, facts.name))
            self.memory.write(tensor, Held(node, own, followed and tensor.is_floating_point()))
        return returned

    def _read(self, tensor: Tensor) -> Held | None:
        try:
            value = self.memory.read(tensor)
        except NotImplementedError as error:
            self.escape(str(error))
            return None
        if value is None and tensor.requires_grad:
            if self.memory.holds(tensor) or not tensor.numel():
                # Autograd ties these constant entries to the variables that lie beside them.
                self._unrelated.add(tensor.grad_fn)
            else:
                self._note_if_stale(tensor)
        return value

    def _note_if_stale(self, tensor: Tensor) -> None:
        waiting = [tensor.grad_fn]
        while waiting:
            if (step := waiting.pop()) is None or step in self._unrelated:
                continue
            self._unrelated.add(step)
            if any(getattr(step, "variable", None) is v for v, _ in self._variables):
                self.record.stale.append(Unread("a tensor computed out of sight", users_line()))
                return
            waiting += [earlier for earlier, _ in step.next_functions]

    def _note_unfollowed_view(self, args: Sequence[Any]) -> None:
        """A view made without gradients claims to require them, so its later use hides the cut."""
        if (
            args
            and isinstance(args[0], Tensor)
            and args[0].requires_grad
            and self.memory.holds(args[0])
        ):
            self.detached[storage_of(args[0])] = Unread("torch.no_grad()", users_line())

    def _as_autograd_sees(self, tensor: Tensor, value: Held) -> Node:
        """The node of `tensor`, behind a "detach" node if its gradient is cut off."""
        if not value.followed:
            return value.node
        cause = self.detached.get(storage_of(tensor))
        if torch.is_grad_enabled() and tensor.requires_grad:
            hidden = cause and tensor.is_leaf and all(tensor is not v for v, _ in self._variables)
            if not hidden:
                return value.node
        elif in_custom_function():
            what = Unread("a custom autograd.Function", users_line())
            return self.record.builder.opaque(what, [value.node], value.node.shape, torch.clone)
        return self._cut(value.node, cause or Unread("torch.no_grad()", users_line()))

    def _cut(self, node: Node, cause: Unread) -> Node:
        g = self.record.builder
        if node.kind == "take" and len(node.inputs) == 1:
            # All views of a detached value share one node, so that they can cancel.
            return g.make("take", [self._cut(node.inputs[0], cause)], node.shape, node.data)
        what = Unread("detach", cause.line, cause.name)
        return g.opaque(what, [node], node.shape, partial(_detach_again, cause))

    def _draw(self, facts: Operation, result: Tensor, given: list[Held]) -> Node:
        drawn, name = result.detach().double().clone(), f"torch.{facts.name}"
        if facts.name in ("rand_like", "randn_like", "randint_like"):
            given = []
        # A draw whose law depends on a variable cannot be repeated at another point.
        compute = None if any(value.node.uses for value in given) else lambda *_: drawn
        what, inputs = Unread("random", users_line(), name), [value.node for value in given]
        return self.record.builder.opaque(what, inputs, drawn.shape, compute, named=False)

    def escape(self, name: str) -> None:
        self.record.escapes.append(Unread(name, users_line()))

    def rebuilt(self, result: Tensor, data: Any, name: str) -> None:
        """`result` was made from a list that holds variables, which autograd does not follow."""
        g, parts = self.record.builder, []

        def collect(value: Any) -> None:
            if isinstance(value, list | tuple):
                for part in value:
                    collect(part)
            else:
                held = self._read(value) if isinstance(value, Tensor) else None
                parts.append(held or Held(g.node(value)))

        collect(data)
        if not result.is_floating_point() or sum(p.node.size for p in parts) != result.numel():
            self.escape(name)
            return
        node = g.take([p.node for p in parts], np.arange(result.numel()).reshape(result.shape))
        precision = max(precision_of(result), *(part.precision for part in parts))
        self.memory.write(result, Held(self._cut(node, Unread(name, users_line())), precision))

    def quietly(self, call: Callable[[], Any]) -> Any:
        """Run `call` off the record."""
        before, self.paused = self.paused, True
        try:
            return call()
        finally:
            self.paused = before

    def support(self, tensor: Tensor, compute: Callable[[Tensor], Tensor], data: object) -> Tensor:
        def run() -> Tensor:
            value, result = self._read(tensor), compute(tensor).clone()
            if value:
                node, shape = self._as_autograd_sees(tensor, value), tuple(result.shape)
                if shape != node.shape[:-1]:
                    raise ValueError(f"a support function turned shape {node.shape} into {shape}")
                # A record of the graph's replay then holds a support node too.
                again = partial(support_atom, compute=compute, data=data)
                node = self.record.builder.make("support", [node], shape, data, again)
                self.memory.write(result, value._replace(node=node))
            return result

        result: Tensor = self.quietly(run)
        return result

    def close(self, value: Tensor) -> None:
        held = self._read(value)
        self.record.output = (
            self._as_autograd_sees(value, held) if held else self.record.builder.node(value)
        )
        self.record.precision = max(held.precision if held else 0.0, precision_of(value))
        for tensor, node in self._variables:
            now = self._read(tensor)
            if tensor.numel() and (now is None or now.node is not node):
                self.record.escapes.append(Unread("a write to a variable"))
            if tensor._backward_hooks:
                self.record.escapes.append(Unread("a hook on a parameter's gradient"))


# Ways out of torch that call no kernel.
_EXPORTS = frozenset(
    {"numpy", "tolist", "__array__", "__dlpack__", "__reduce_ex__", "apply_", "map_", "map2_"}
)
_CONVERSIONS = frozenset({"item", "__float__", "__int__", "__bool__", "__index__", "__complex__"})
_PRINTING = frozenset({"__repr__", "__str__", "__format__"})
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})
_ON_GRADIENTS = frozenset({"detach", "detach_", "data", "register_hook"})
_SPELLINGS = {
    "__float__": "float()",
    "__int__": "int()",
    "__index__": "int()",
    "__bool__": "a Python branch",
    "__array__": "NumPy",
}
_WATCHED = _EXPORTS | _CONVERSIONS | _PRINTING | _CONSTRUCTORS | _ON_GRADIENTS


def record(call: Callable[[], Any], groups: Sequence[Sequence[Tensor]]) -> tuple[Any, Record]:
    """Run `call`, in which the tensors of `groups` are the variables, numbered straight through."""
    if not can_record():
        value, made = call(), Record(Builder())
        if isinstance(value, Tensor):
            what, uses = Unread("this version of torch"), (1 << len(groups)) - 1
            made.output = Node("opaque", (), tuple(value.shape), what, uses=uses)
            made.precision = precision_of(value)
        return value, made
    recorder = Recorder(groups)
    with _Exits(recorder), recorder:
        value = call()
    if isinstance(value, Tensor):
        recorder.close(value)
    return value, recorder.record


def support_atom(tensor: Tensor, compute: Callable[[Tensor], Tensor], data: object) -> Tensor:
    """`compute(tensor)`, which is read as one "support" node that holds `data`.

    The caller vouches that `compute` is convex along the last dimension, which it drops, that it
    depends on nothing but `tensor`, and that autograd gives a subgradient of it. `data.shortfall`
    bounds how far its values lie below the true ones.
    """
    if (recorder := current_recorder()) and recorder.memory.holds(tensor):
        return recorder.support(tensor, compute, data)
    return compute(tensor)


def unobserved(call: Callable[[], Any], like: Tensor) -> Any:
    """Run `call`, a check that is no part of the user's function, unseen by whatever watches that.

    A function mode sees this as one step. `like` is any plain tensor.
    """
    device = torch.get_default_device()

    def run() -> Any:
        with torch.device(device) if device.type != "cpu" else nullcontext():
            return recorder.quietly(call) if (recorder := current_recorder()) else call()

    return _one_step(run, like)


def _one_step(call: Callable[[], Any], like: Tensor) -> Any:
    if has_torch_function((like,)):
        return handle_torch_function(_one_step, (like,), call, like)
    return call()


def is_recording() -> bool:
    return current_recorder() is not None


def doubt(name: str) -> None:
    """Tell any recording in progress that the call rests on `name`, which is not proved."""
    if recorder := current_recorder():
        recorder.escape(name)


class _Exits(TorchFunctionMode):
    """Sees what calls no kernel, and knows the user's own .detach() from autograd's."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        recorder, name, kwargs = self._recorder, getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and getattr(func.__self__, "__name__", "") == "data":
            name = "data"
        if recorder.paused or name not in _WATCHED:
            return func(*args, **kwargs)
        given = [*args, *kwargs.values()]
        if name in _CONSTRUCTORS:
            # Given a tensor, these copy it by a kernel, and all but as_tensor detach it.
            source = args[-1] if args else None
            if name != "as_tensor" and isinstance(source, Tensor) and recorder.memory.holds(source):
                recorder.detached[storage_of(source)] = Unread(f"torch.{name}()", users_line())
            given = [value for value in given if isinstance(value, list | tuple)]
        live = [tensor for tensor in tensors_in(given) if recorder.memory.holds(tensor)]
        if not live:
            return func(*args, **kwargs)
        if name in ("detach", "detach_", "data"):
            cause = Unread(".data" if name == "data" else ".detach()", users_line())
            recorder.detached[storage_of(live[0])] = cause
            return func(*args, **kwargs)
        result = recorder.quietly(lambda: func(*args, **kwargs))
        if name in _CONSTRUCTORS:
            recorder.quietly(lambda: recorder.rebuilt(result, given[0], f"torch.{name}([...])"))
        elif name not in _PRINTING:
            recorder.escape(_SPELLINGS.get(name, f".{name}()"))
        return result
