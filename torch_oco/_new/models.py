from torch_oco.maps._divergence import ChiSquareBall, KLBall

__all__: list[str] = ["ChiSquareBall", "KLBall"]
