"""Three factories supply one warehouse for 24 periods (Ben-Tal et al. 2004).

Each period's output is a decision rule: an affine function of the demands seen so far.
"""

import torch

import torch_oco as oco

season = 1 + 0.5 * torch.sin(torch.pi * torch.arange(24, dtype=torch.float64) / 12)
forecast = 1000 * season
unit_cost = torch.tensor([[1.0], [1.5], [2.0]]) * season


def output(x, demand):
    return x["base"] + x["response"].tril(-1) @ demand


def stock(x, demand):
    return 500 + (output(x, demand).sum(0) - demand).cumsum(0)


def cost(x, demand):
    return (unit_cost * output(x, demand)).sum()


def excesses(x, demand):
    made, held = output(x, demand), stock(x, demand)
    return torch.cat(
        [-made.flatten(), made.flatten() - 567, made.sum(1) - 13_600, 500 - held, held - 2000]
    )


def solve(**options):
    demands = oco.Box(0.8 * forecast, 1.2 * forecast)
    return oco.RobustProblem(
        x0={"base": torch.zeros(3, 24), "response": torch.zeros(3, 24, 24)},
        objective=oco.Uncertain(cost, over=demands, shape=(24,)),
        constraints=[oco.Uncertain(excesses, over=demands, shape=(24,), shared=True)],
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("output at the forecast demand:", output(result.x, forecast).round(), sep="\n")
