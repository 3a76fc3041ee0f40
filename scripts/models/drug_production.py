"""Ben-Tal and Nemirovski's drug maker, whose raw materials hold an uncertain share of the agent."""

import torch

import torch_oco as oco


def profit(x):
    raw, drugs = x["raw"], x["drugs"]
    return 5500 * drugs[0] + 6100 * drugs[1] - 100 * raw[0] - 199.9 * raw[1]


def missing_agent(x, u):
    raw, drugs = x["raw"], x["drugs"]
    extracted = 0.01 * (1 + 0.005 * u[0]) * raw[0] + 0.02 * (1 + 0.02 * u[1]) * raw[1]
    return 0.5 * drugs[0] + 0.6 * drugs[1] - extracted


def overuse(x):
    raw, drugs = x["raw"], x["drugs"]
    storage = raw.sum() - 1000
    staff = 90 * drugs[0] + 100 * drugs[1] - 2000
    equipment = 40 * drugs[0] + 50 * drugs[1] - 800
    budget = 100 * raw[0] + 199.9 * raw[1] + 700 * drugs[0] + 800 * drugs[1] - 100_000
    return torch.stack([storage, staff, equipment, budget])


def solve(**options):
    return oco.RobustProblem(
        x0={"raw": torch.zeros(2), "drugs": torch.zeros(2)},
        x_map={"raw": oco.Orthant(), "drugs": oco.Orthant()},
        objective=profit,
        constraints=[oco.Uncertain(missing_agent, over=oco.Box(-1, 1), shape=(2,)), overuse],
    ).maximize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("raw materials:", result.x["raw"], "\ndrugs:", result.x["drugs"])
