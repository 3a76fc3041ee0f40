"""Random robust programs: their data, their worst cases in NumPy, and their forms for the peers.

Row 0 is minimised, and the others must be at most 0, each in the worst case over its own u.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from measure import timed
from scipy.optimize import minimize_scalar

GAMMA = 3


@dataclass
class Linear:
    """Row i is a_i·x + u_i·(p_i x) - b_i, with x in [-1, 1]^n and u_i in a ball or a budget."""

    n: int
    budget: bool
    m: int = 200
    k: int = 10

    def __post_init__(self) -> None:
        random, m, n, k = np.random.default_rng(0), self.m, self.n, self.k
        self.a = random.normal(size=(m + 1, n)) / np.sqrt(n)
        self.p = 0.3 * random.normal(size=((m + 1) * k, n)) / np.sqrt(n * k)
        self.b = random.uniform(0.5, 1, m + 1)
        self.b[0] = 0

    def worst_rows(self, x: np.ndarray) -> np.ndarray:
        x = x.clip(-1, 1)
        exposure = np.abs(self.p @ x).reshape(-1, self.k)
        if self.budget:
            return self.a @ x + np.sort(exposure)[:, -GAMMA:].sum(1) - self.b
        return self.a @ x + np.linalg.norm(exposure, axis=1) - self.b

    def floor(self, weights: np.ndarray, scenarios: np.ndarray) -> float:
        """The lower bound that these multipliers and scenarios prove."""
        sizes = np.abs(scenarios)
        norms = np.maximum(sizes.max(1), sizes.sum(1) / GAMMA) if self.budget else (sizes**2).sum(1)
        assert norms.max() <= 1 + 1e-12
        assert weights.min() >= 0
        slope = weights @ self.a + (weights[:, None] * scenarios).ravel() @ self.p
        return float(-weights @ self.b - np.abs(slope).sum())

    def counterpart(self, cp, x):
        exposure, ties = cp.reshape(self.p @ x, (self.m + 1, self.k), order="C"), []
        if self.budget:
            # Naming the exposures keeps the dense block from entering twice, through the abs.
            named, level = cp.Variable(exposure.shape), cp.Variable((self.m + 1, 1), nonneg=True)
            ties = [named == exposure]
            protection = GAMMA * level[:, 0] + cp.sum(cp.pos(cp.abs(named) - level), axis=1)
        else:
            protection = cp.norm(exposure, axis=1)
        return self.a @ x + protection - self.b, [*ties, x >= -1, x <= 1]

    def by_rsome(self) -> np.ndarray:
        import rsome
        from rsome import eco_solver, lpg_solver, ro

        model = ro.Model()
        x, u = model.dvar(self.n), model.rvar(self.k)
        if self.budget:
            inside = [rsome.norm(u, np.inf) <= 1, rsome.norm(u, 1) <= GAMMA]
        else:
            inside = [rsome.norm(u, 2) <= 1]
        exposure = model.dvar((self.m + 1, self.k))
        rows = self.a @ x + exposure @ u - self.b
        model.minmax(rows[0], *inside)
        model.st(exposure.reshape((-1,)) == self.p @ x, rows[1:] <= 0, x >= -1, x <= 1)
        model.solve(lpg_solver if self.budget else eco_solver, display=False)
        return x.get()


@dataclass
class Quadratic:
    """Postek and Shtern's ‖(a_i + Σu_k p_ik)x‖² + b_i·x - 0.05, with x and u in unit balls."""

    n: int
    m: int = 4
    height: int = 15
    k: int = 25

    def __post_init__(self) -> None:
        random, m, n, k = np.random.RandomState(1), self.m, self.n, self.k
        q, b = 2 * random.rand(m, k + 1, self.height, n) - 1, 1 - 2 * random.rand(m, n)
        self.a = q[:, k] / np.linalg.norm(q[:, k], 2, axis=(1, 2), keepdims=True)
        norms = np.linalg.norm(q[:, :k].reshape(m, -1, n), 2, axis=(1, 2))
        self.p = q[:, :k] / norms[:, None, None, None]
        self.b = b / np.linalg.norm(b, axis=1, keepdims=True)

    def worst_rows(self, x: np.ndarray) -> np.ndarray:
        """By the dual of the trust-region problem."""
        x, rows = x / max(np.linalg.norm(x), 1), []
        for nominal, moves in zip(self.a @ x, self.p @ x, strict=True):
            spectrum, axes = np.linalg.eigh(moves @ moves.T)
            pulls, top = (axes.T @ moves @ nominal) ** 2, spectrum[-1]

            def bound(log: float, pulls=pulls, below=top - spectrum) -> float:
                return np.exp(log) + (pulls / (below + np.exp(log))).sum()

            least = minimize_scalar(bound, bounds=(-40, 5), method="bounded").fun
            rows.append(nominal @ nominal + top + least)
        return np.array(rows) + self.b @ x - 0.05

    def counterpart(self, cp, x):
        """The semidefinite form, by the S-lemma."""
        ceilings, prices, limits = cp.Variable(self.m), cp.Variable(self.m), [cp.norm(x) <= 1]
        for i in range(self.m):
            maps = np.concatenate([self.a[i, None], self.p[i]]).reshape(-1, self.n)
            images = cp.reshape(maps @ x, (self.k + 1, self.height), order="C")
            corner = cp.diag(cp.hstack([ceilings[i] - prices[i], prices[i] * np.ones(self.k)]))
            limits.append(cp.bmat([[corner, images], [images.T, np.eye(self.height)]]) >> 0)
        return ceilings + self.b @ x - 0.05, limits


def by_peer(
    program: Linear | Quadratic, peer: str, tol: float, repeats: int
) -> tuple[float, np.ndarray | None]:
    """The time, with that of building the model, and the decision."""
    warnings.simplefilter("ignore")
    if peer == "RSOME":
        import rsome.ro  # noqa: F401  (outside the timing)

        return timed(program.by_rsome, repeats)
    import cvxpy as cp

    def solve() -> np.ndarray | None:
        x = cp.Variable(program.n)
        rows, limits = program.counterpart(cp, x)
        names = (
            ("eps_abs", "eps_rel") if peer == "SCS" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        )
        problem = cp.Problem(cp.Minimize(rows[0]), [*limits, rows[1:] <= 0])
        problem.solve(peer.upper(), **dict.fromkeys(names, tol))
        return x.value

    return timed(solve, repeats)
