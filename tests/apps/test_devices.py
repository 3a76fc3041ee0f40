"""The apps compute on the CPU, wherever their inputs are and whatever the default device is."""

SCRIPT = """
import numpy as np
from pathlib import Path

prices = np.exp(np.random.default_rng(0).normal(0, 0.02, (30, 3)).cumsum(0)).astype("float32") * 50
Path("plan.lp").write_text("Maximize\\n x\\nSubject To\\n 1.2345 x <= 2.469\\nEnd\\n")

def answers(table):
    program = oco.read_mps("plan.lp")
    found = [
        oco.online_portfolio(table),
        oco.combine_forecasts(table[:, 1:], table[:, 0], method="tracking"),
        oco.robust_portfolio(table, max_weight=0.6),
        oco.joint_portfolio(table, holdings=table[0], turnover_cost=0.01),
        oco.robust_lp(program, 0.25, oco.Box(-1, 1)),
        oco.robust_lp(program, 0.25, oco.Budget(1)),
    ]
    assert found[-1].rows_at_risk() and found[3].variance > 0
    return [found[0].wealth, found[1].rmse, *(each.result.value for each in found[2:])]

wanted = answers(prices)
assert np.allclose(wanted[-2:], 1.6)
torch.set_default_device(simdev.device)
assert np.allclose(answers(torch.tensor(prices)), wanted, rtol=1e-9)
simdev.as_mps()
assert np.allclose(answers(torch.tensor(prices)), wanted, rtol=1e-9)
"""


def test_the_apps_give_the_same_answers_under_another_default_device(simulated_gpu):
    simulated_gpu(SCRIPT)
