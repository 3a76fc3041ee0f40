"""Mirror descent on the entropic simplex, fused: the same round as `Move`, with far fewer calls.

It serves ordinary rounds only. Whatever needs an error, a warning or extra care is left to `Move`.
Arrays here have the simplex's dimension first, so that one number for each copy broadcasts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, uses_numpy
from torch_oco.maps import Simplex
from torch_oco.players._ledger import State
from torch_oco.players._move import Group
from torch_oco.players._rules import FLOOR, Adaptive

# From this many entries on, torch's threads and fused operations beat NumPy's cheaper calls.
_TORCH_FROM = 200_000
_LARGEST_GRADIENT = 1e100
# No logarithm moves by more than this, so the exponentials need no shift.
_LONGEST_MOVE = 30.0
_CHANGING = ("point", "dual", "sum_point", "sum_gradient")
_PER_COPY = ("stiffness", "tally", "sum_inner", "sum_size")


class _NumPy:
    largest, smallest, total = np.maximum.reduce, np.minimum.reduce, np.add.reduce
    exp, log, sqrt = np.exp, np.log, np.sqrt
    add, multiply = np.add, np.multiply
    view = staticmethod(Tensor.numpy)

    @staticmethod
    def dot(a: Array, b: Array) -> Array:
        # A long `dot` would wake BLAS's threads, which then fight torch's.
        return a.dot(b) if a.ndim == 1 and len(a) < 8192 else np.einsum("i...,i...->...", a, b)

    @staticmethod
    def add_multiple(a: Array, factor: Array, b: Array, out: Array, scratch: Array) -> None:
        np.add(a, np.multiply(b, factor, scratch), out)


class _Torch:
    exp, log, sqrt = torch.exp, torch.log, torch.sqrt
    add, multiply = torch.add, torch.mul
    largest, smallest, total = torch.amax, torch.amin, torch.sum
    view = staticmethod(Tensor.detach)

    @staticmethod
    def dot(a: Array, b: Array) -> Array:
        return a.dot(b) if a.ndim == 1 else (a * b).sum(0)

    @staticmethod
    def add_multiple(a: Array, factor: Array, b: Array, out: Array, scratch: Array) -> None:
        torch.addcmul(a, b, torch.as_tensor(factor, dtype=b.dtype), out=out)


class _Buffer(NamedTuple):
    state: State
    arrays: dict[str, Array]


class Hedge:
    """Two copies of one parameter's state. A round reads one and writes the other."""

    def __init__(self, state: State) -> None:
        point: Tensor = state["point"]
        small = uses_numpy(point.device) and point.numel() < _TORCH_FROM
        self._ops: Any = _NumPy if small else _Torch
        self._single = point.ndim == 1
        # Sums over many short simplices are quick only if the copies lie side by side.
        self._across = point.shape[-1] ** 2 < point.numel()
        self._tracked, self._adaptive = "sum_point" in state, "tally" in state
        if self._tracked:
            # No point of a simplex is longer, even when rounded.
            state = state | {"reach": state["reach"].clamp(min=1.001)}
        self._front, self._back = self._buffer(state), self._buffer(state)
        self._gradient, self._scratch = (self._view(self._like(state["dual"])) for _ in range(2))
        if self._adaptive:
            anchor = state["anchor"]
            # Drawing toward equal weights only scales the logarithms.
            self._anchor = None if (anchor == anchor[..., :1]).all() else self._view(anchor)
            self._root = self._ops.view(state["width"].sqrt().clamp(min=FLOOR))[()]

    @staticmethod
    def serves(group: Group, state: State) -> bool:
        geometry, rule = group["mirror_map"], group["step_size"]
        return (
            type(geometry) is Simplex
            and geometry.dim == -1
            and (rule is None or type(rule) is Adaptive)
            and ("tally" in state) == (rule is not None)
            and state.get("bounded", False)
            and type(state["point"]) is Tensor
            and state["point"].ndim > 0
            and state["point"].element_size() >= 4
        )

    @property
    def state(self) -> State:
        return self._front.state

    def plan(self, parameter: Tensor, group: Group, weight: float) -> bool:
        """Read the gradient and find the step. False if this round is not an ordinary one."""
        ops, raw, lr, old = self._ops, parameter.grad, float(group["lr"]), self._front.arrays
        known, self._parameter = self._front.state["point"], parameter.detach()
        if raw is None or raw.layout != torch.strided or raw.dtype != known.dtype:
            return False
        if not 0 < lr < math.inf or not weight < _LARGEST_GRADIENT:
            return False
        if known.dtype != parameter.dtype or not known.equal(self._parameter):
            return False
        gradient = self._gradient
        gradient[...] = self._view(raw.detach() if raw.requires_grad else raw)
        if group["maximize"]:
            gradient *= -1
        high, low = ops.largest(gradient, 0), ops.smallest(gradient, 0)
        if not self._all((high < _LARGEST_GRADIENT) & (low > -_LARGEST_GRADIENT)):
            return False
        self._middle, size, self._lr = (high + low) / 2, (high - low) / 2, lr
        self._step = lr
        if self._adaptive:
            self._tally = old["tally"][()] + (weight * size) ** 2
            self._stiffness = (ops.sqrt(self._tally) + FLOOR) / self._root
            self._step = lr * weight / self._stiffness
        return self._all(self._step * size < _LONGEST_MOVE)

    def play(self, weight: float) -> None:
        """Work out the planned round. `commit` makes it count."""
        ops, old, new = self._ops, self._front.arrays, self._back.arrays
        gradient, scratch, dual = self._gradient, self._scratch, new["dual"]
        if self._tracked:
            scratch[...] = old["point"]
            new["sum_inner"][...] = old["sum_inner"][()] + weight * ops.dot(gradient, scratch)
            size = ops.sqrt(ops.dot(gradient, gradient))
            new["sum_size"][...] = old["sum_size"][()] + weight * size
            for name, part in (("sum_point", scratch), ("sum_gradient", gradient)):
                if weight == 1:
                    ops.add(old[name], part, out=new[name])
                else:
                    ops.add_multiple(old[name], weight, part, new[name], scratch)
        before = old["dual"]
        if self._adaptive:
            share = (1 - old["stiffness"][()] / self._stiffness) * min(self._lr, 1.0)
            before = ops.multiply(before, 1 - share, out=dual)
            if self._anchor is not None:
                ops.add_multiple(dual, share, self._anchor, dual, scratch)
            new["tally"][...], new["stiffness"][...] = self._tally, self._stiffness
        gradient -= self._middle
        ops.add_multiple(before, -self._step, gradient, dual, scratch)
        mass = ops.total(ops.exp(dual, out=scratch), 0)
        dual -= ops.log(mass)
        scratch /= mass
        new["point"][...] = scratch

        was, now = self._front.state, self._back.state
        now["step"], now["played"] = was["step"] + 1, was["point"]
        now["proven"] = was["proven"] and self._lr == 1
        if self._tracked:
            now["total_weight"] = was["total_weight"] + weight

    def commit(self) -> State:
        self._front, self._back = self._back, self._front
        self._parameter.copy_(self._front.state["point"])
        return self._front.state

    def _all(self, flags: Array) -> bool:
        return bool(flags if self._single else flags.all())

    def _buffer(self, state: State) -> _Buffer:
        wide = {name: self._like(state[name]) for name in _CHANGING if name in state}
        narrow = {name: state[name].contiguous().clone() for name in _PER_COPY if name in state}
        arrays = {name: self._view(tensor) for name, tensor in wide.items()}
        arrays |= {name: self._ops.view(tensor) for name, tensor in narrow.items()}
        return _Buffer(state | wide | narrow, arrays)

    def _like(self, tensor: Tensor) -> Tensor:
        turned = tensor.movedim(-1, 0) if self._across else tensor
        copy = turned.clone(memory_format=torch.contiguous_format)
        return copy.movedim(0, -1) if self._across else copy

    def _view(self, tensor: Tensor) -> Array:
        return self._ops.view(tensor if self._single else tensor.movedim(-1, 0))
