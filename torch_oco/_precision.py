"""Float64 arithmetic: rounding margins, safe norms, and running users' code in it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, overload

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode

EPSILON = torch.finfo(torch.float64).eps
TINY = torch.finfo(torch.float64).tiny

_CASTS = frozenset({"float", "half", "bfloat16", "to", "type", "type_as"})
_PRODUCTS = ("mm", "mv", "convolution", "_euclidean_dist")
_PRODUCT_EPSILONS = {"tf32": 2.0**-10, "high": 2.0**-10, "bf16": 2.0**-7, "medium": 2.0**-7}


@overload
def rounding(terms: int) -> float: ...
@overload
def rounding(terms: NDArray[Any]) -> NDArray[Any]: ...
def rounding(terms: Any) -> Any:
    """Bound the error of a float64 sum of `terms` products, as a share of their magnitudes.

    The classical bound is terms·EPSILON/2 in any order of summation. The rest covers the few
    operations that follow the sum.
    """
    return (terms + 16) * EPSILON


def epsilon(dtype: torch.dtype, device: torch.device) -> float:
    """The relative precision that torch now grants to products of this dtype on this device.

    Autocast, and TF32 or bfloat16 matrix products, narrow float32 without changing any dtype.
    """
    coarsest = torch.finfo(dtype).eps
    if dtype == torch.float64:
        return coarsest
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        coarsest = max(coarsest, torch.finfo(torch.get_autocast_dtype(device.type)).eps)
    return max(coarsest, _PRODUCT_EPSILONS.get(_product_precision(device), 0.0))


def precision_of(result: Tensor, kernel: str = "") -> float:
    """The eps of the arithmetic that made `result`, which a float32 product may coarsen."""
    if not result.is_floating_point():
        return 0.0
    eps = torch.finfo(result.dtype).eps
    if result.dtype != torch.float32 or not kernel.endswith(_PRODUCTS):
        return eps
    return _PRODUCT_EPSILONS.get(_product_precision(result.device, kernel == "convolution"), eps)


def _product_precision(device: torch.device, convolution: bool = False) -> str:
    backends, cuda = torch.backends, device.type == "cuda"
    library = (backends.cudnn if convolution else backends.cuda) if cuda else backends.mkldnn
    # Since torch 2.9 each backend has its own switch, and mixing them with the old one raises.
    if own := getattr(
        getattr(library, "conv" if convolution else "matmul", None), "fp32_precision", None
    ):
        return str(own)
    if convolution:
        return "tf32" if cuda and backends.cudnn.allow_tf32 else "ieee"
    return torch.get_float32_matmul_precision()


def widen(tensor: Tensor) -> Tensor:
    """`tensor` in float64, or in float32 on Apple's GPUs, which have nothing wider."""
    return tensor.float() if tensor.is_mps else tensor.double()


def length(rows: Tensor) -> Tensor:
    """Euclidean norms along the last dimension (kept), safe from overflow and underflow."""
    scale = rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
    norms: Tensor = torch.linalg.vector_norm(rows / scale, dim=-1, keepdim=True)
    return norms * scale


class _Copy(NamedTuple):
    source: Tensor
    #: The version of `source` that was copied.
    version: int | None
    copy: Tensor
    #: The version of `copy` when it was made.
    fresh: int | None


def _version(tensor: Tensor) -> int | None:
    """How often `tensor` was written to, or None if this torch does not tell: it is private."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", None)


def _spread(
    name: str,
    input: Tensor,
    dim: Any = None,
    unbiased: bool | None = None,
    keepdim: bool = False,
    *,
    correction: float | None = None,
) -> Any:
    """torch's `std`, `var`, `std_mean` or `var_mean`, from deviations that autograd follows."""
    if isinstance(dim, bool):
        dim, unbiased = None, dim
    mean = input.mean(dim, keepdim=True)
    lost = correction if correction is not None else 1 if unbiased is None else int(unbiased)
    if (freedom := input.numel() / max(mean.numel(), 1) - lost) <= 0:
        return None
    if name.startswith("std"):
        spread = torch.linalg.vector_norm(input - mean, 2, dim, keepdim) / math.sqrt(freedom)
    else:
        spread = (input - mean).square().sum(dim, keepdim) / freedom
    return (spread, mean.view_as(spread)) if name.endswith("mean") else spread


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    if p == math.inf:
        return (x1[..., :, None, :] - x2[..., None, :, :]).abs().amax(-1)
    return torch.cdist(x1, x2, p, "donot_use_mm_for_euclid_dist")


def _pair_distances(input: Tensor, p: float = 2.0) -> Tensor | None:
    if p != math.inf or input.ndim != 2:
        return None
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return (input[first] - input[second]).abs().amax(-1)


# Near a tie these kernels lose half of their digits or more: cdist subtracts large squares, and the
# others round the mean in one way for the value and in another for the gradient.
# Distances for p = inf give each tied entry the whole slope, and a tie may fill a whole region.
_STABLE: dict[object, Callable[..., Any]] = {
    torch.cdist: _distances,
    torch.pdist: _pair_distances,
    **{getattr(Tensor, name): partial(_spread, name) for name in ("std", "var")},
    **{getattr(torch, n): partial(_spread, n) for n in ("std", "var", "std_mean", "var_mean")},
}
_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}


class _Promotion(TorchFunctionMode):
    """Raises every narrow floating tensor that an operation reads or makes to float64.

    It also copies tensors made in inference mode, which autograd could not use, and puts
    stable spellings in place of the kernels that lose digits.
    """

    def __init__(self) -> None:
        super().__init__()
        self.needed = False
        # Captured data is converted once. Holding the source keeps its id from being reused.
        self.copies: dict[int, _Copy] = {}
        self.earlier: dict[int, _Copy] = {}

    def _raised(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._raised, value))
        if not isinstance(value, Tensor):
            return value
        if not (_is_narrow(value) or value.is_inference() or value.is_mps):
            return value
        self.needed = True
        version, entry = _version(value), self.copies.get(id(value))
        if entry is None and version is not None:
            entry = self.earlier.get(id(value))
        if entry is None or entry.version != version:
            dtype = torch.float64 if value.is_floating_point() else value.dtype
            copy = _off_mps(value.detach()).to(dtype, copy=True)
            entry = _Copy(value, version, copy, _version(copy))
        self.copies[id(value)] = entry
        return entry.copy

    def write_back(self) -> None:
        """Pass on what the function wrote in place, as to a log or a buffer of its own."""
        for key, (source, _, copy, fresh) in list(self.copies.items()):
            if _version(copy) != fresh or (fresh is None and _differ(source, copy)):
                with torch.inference_mode(source.is_inference()):
                    source.detach().copy_(copy.detach())
                del self.copies[key]

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        args = self._raised(tuple(args))
        kwargs = {key: self._raised(value) for key, value in (kwargs or {}).items()}
        if kwargs.get("dtype") in (torch.float32, torch.float16, torch.bfloat16):
            self.needed = True
            kwargs["dtype"] = torch.float64
        if func in _STABLE and "out" not in kwargs:
            self.needed = True
            named = {_NUMPY_NAMES.get(key, key): value for key, value in kwargs.items()}
            if (stable := _STABLE[func](*args, **named)) is not None:
                return stable
        result = func(*args, **kwargs)
        if not _is_narrow(result):
            return result
        self.needed = True
        if getattr(func, "__name__", "") in _CASTS:
            return args[0].to(_off_mps(result).device, torch.float64)
        return _off_mps(result).double()


def _off_mps(tensor: Tensor) -> Tensor:
    """Apple's GPUs have no float64, so their tensors join the solver's on the CPU."""
    return tensor.cpu() if tensor.is_mps else tensor


def _differ(source: Tensor, copy: Tensor) -> bool:
    dense = copy.layout == torch.strided
    return dense and not torch.allclose(source.to(copy.dtype), copy, 0, 0, equal_nan=True)


def _is_narrow(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point() and value.dtype != torch.float64


class InFloat64:
    """A user's function, run in float64 even when the tensors it captured are narrower.

    The first call finds out whether anything needs converting; if not, later calls are direct.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._mode: _Promotion | None = _Promotion()

    def __call__(self, *arguments: Tensor) -> Any:
        mode = self._mode
        if mode is None:
            return self._function(*arguments)
        mode.earlier, mode.copies = mode.copies, {}
        with mode:
            result = self._function(*arguments)
        mode.write_back()
        if not mode.needed:
            self._mode = None
        return result
