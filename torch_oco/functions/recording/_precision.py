"""How finely an operation was really computed."""

import torch
from torch import Tensor

_PRODUCTS = ("mm", "mv", "convolution", "_euclidean_dist")
_SHORTENED = {"tf32": 2.0**-10, "high": 2.0**-10, "bf16": 2.0**-7, "medium": 2.0**-7}


def precision_of(result: Tensor, operation: str = "") -> float:
    """The eps of the arithmetic that made `result`, which for a float32 product may be shorter."""
    if not result.is_floating_point():
        return 0.0
    eps = torch.finfo(result.dtype).eps
    if result.dtype != torch.float32 or not operation.endswith(_PRODUCTS):
        return eps
    return _SHORTENED.get(_setting(result.is_cuda, operation == "convolution"), eps)


def _setting(cuda: bool, convolution: bool) -> str:
    backends = torch.backends
    library = (backends.cudnn if convolution else backends.cuda) if cuda else backends.mkldnn
    try:
        return str(getattr(library, "conv" if convolution else "matmul").fp32_precision)
    except AttributeError:  # Before torch 2.9.
        if convolution:
            return "tf32" if cuda and backends.cudnn.allow_tf32 else "ieee"
        return torch.get_float32_matmul_precision()
