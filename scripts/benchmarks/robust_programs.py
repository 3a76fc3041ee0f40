"""RobustProblem against CVXPY with Clarabel and with SCS, on random robust linear programs.

Row i is a_i·x + u_i·(P_i x) - b_i with x in [-1, 1]^n. Row 0 is minimised and the others must be at
most 0, each in the worst case over its own u_i.
"""

import argparse
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from measure import print_machine, timed

import torch_oco as oco

GAMMA = 3


@dataclass
class Program:
    a: np.ndarray
    p: np.ndarray
    b: np.ndarray
    budget: bool

    @classmethod
    def random(cls, m: int, n: int, k: int, budget: bool) -> "Program":
        random = np.random.default_rng(0)
        a = random.normal(size=(m + 1, n)) / np.sqrt(n)
        p = 0.3 * random.normal(size=((m + 1) * k, n)) / np.sqrt(n * k)
        b = random.uniform(0.5, 1, m + 1)
        b[0] = 0
        return cls(a, p, b, budget)

    def worst_rows(self, x: np.ndarray) -> np.ndarray:
        """Computed without either solver."""
        x = x.clip(-1, 1)
        exposure = np.abs(self.p @ x).reshape(len(self.a), -1)
        if self.budget:
            return self.a @ x + np.sort(exposure)[:, -GAMMA:].sum(1) - self.b
        return self.a @ x + np.linalg.norm(exposure, axis=1) - self.b

    def by_us(self, tol: float, ready: bool) -> np.ndarray:
        a, p, b = map(torch.from_numpy, (self.a, self.p, self.b))
        m, k = len(a) - 1, len(p) // len(a)
        over = oco.Budget(GAMMA) if self.budget else oco.Ball()
        if ready:
            cost, rows = (
                oco.RobustLinear(a[0], p[:k], 0, over),
                oco.RobustLinear(a[1:], p[k:], b[1:], over),
            )
        else:
            cost = oco.Uncertain(lambda x, u: a[0] @ x + u @ (p[:k] @ x), over, (k,))
            rows = oco.Uncertain(
                lambda x, u: a[1:] @ x + (u * (p[k:] @ x).view(m, k)).sum(1) - b[1:], over, (m, k)
            )
        problem = oco.RobustProblem(torch.zeros(a.shape[1]), oco.Box(-1, 1), cost, [rows])
        result = problem.minimize(tol)
        assert result.status == "optimal"
        return result.x.numpy()

    def by_cvxpy(self, solver: str, tol: float, cap: float) -> np.ndarray | None:
        x = cp.Variable(self.a.shape[1])
        exposure = cp.reshape(self.p @ x, (len(self.a), -1), order="C")
        ties = []
        if self.budget:
            # Naming the exposures keeps the dense block from entering twice, through the abs.
            named = cp.Variable(exposure.shape)
            ties, exposure = [named == exposure], named
            level = cp.Variable((len(self.a), 1), nonneg=True)
            protection = GAMMA * level[:, 0] + cp.sum(cp.pos(cp.abs(exposure) - level), axis=1)
        else:
            protection = cp.norm(exposure, axis=1)
        rows = self.a @ x + protection - self.b
        options = {
            "SCS": {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": cap},
            "CLARABEL": {"tol_gap_rel": tol, "tol_feas": tol, "time_limit": cap},
        }[solver]
        problem = cp.Problem(cp.Minimize(rows[0]), [*ties, rows[1:] <= 0, x >= -1, x <= 1])
        problem.solve(solver, **options)
        return x.value if problem.status == cp.OPTIMAL else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shape", type=int, nargs=3, default=[200, 500, 10], metavar=("M", "N", "K")
    )
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cap", type=float, default=120, help="seconds allowed to each peer")
    parser.add_argument("--peers", nargs="*", default=["SCS", "CLARABEL"])
    arguments = parser.parse_args()
    print_machine()
    print(
        "| Set | Solver | Time | Objective | Violation | Time / plain function |\n"
        + "|---" * 6
        + "|"
    )
    for name in ("balls", "budgets"):
        program, tol = Program.random(*arguments.shape, budget=name == "budgets"), arguments.tol
        solvers = {
            "torch_oco, plain function": lambda p=program, t=tol: p.by_us(t, ready=False),
            "torch_oco, RobustLinear": lambda p=program, t=tol: p.by_us(t, ready=True),
        }
        for peer in arguments.peers:
            solvers[peer] = lambda p=program, s=peer, t=tol: p.by_cvxpy(s, t, arguments.cap)
        ours = None
        for solver, work in solvers.items():
            seconds, x = timed(work, arguments.repeats)
            ours = ours or seconds
            rows = None if x is None else program.worst_rows(x)
            found = (
                "unfinished | " if rows is None else f"{rows[0]:.6f} | {max(rows[1:].max(), 0):.0e}"
            )
            print(
                f"| {name} | {solver} | {seconds:.2f} s | {found} | {seconds / ours:.3g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
