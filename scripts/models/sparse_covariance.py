"""A portfolio chosen while its sparse covariance is still being estimated.

The model is Ahmadi, Aybat and Shanbhag's: 100 assets whose true covariance is banded, and only 50
observations. The estimate is the positive definite matrix nearest the sample's, under a lasso.
"""

import numpy as np
import torch

import torch_oco as oco


def solve(n=100, tol=1e-3, **options):
    random, places = np.random.default_rng(0), np.arange(n)
    banded = np.maximum(1 - abs(places[:, None] - places) / 10, 0)
    sample = torch.tensor(np.cov(random.multivariate_normal(np.zeros(n), banded, 50).T))
    means, off_diagonal = torch.tensor(random.uniform(-1, 1, n)), 1 - torch.eye(n).double()
    x = torch.zeros(n, dtype=torch.float64, requires_grad=True)
    c = sample.clone().requires_grad_()
    return oco.JointEstimation(
        objective=lambda: x @ c @ x / 2 - 0.1 * means @ x,
        estimation_loss=lambda: (
            (c - sample).square().sum() / 2 + 0.4 * (off_diagonal * c).abs().sum()
        ),
        x_player=oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex()),
        u_player=oco.WeightedMirrorDescent([c], mirror_map=oco.PositiveSemidefinite(0.1)),
        lipschitz=0.5,  # ‖xx'/2‖ on the simplex
        strong_convexity=1.0,
    ).solve(tol, **options)


if __name__ == "__main__":
    print(solve())
