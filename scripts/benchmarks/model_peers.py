"""The models of scripts/models/ in RSOME or CVXPY. Each takes that script's names, for its data."""

import cvxpy as cp
import numpy as np
import rsome as rso
from rsome import E, dro, eco_solver, lpg_solver, ro
from scipy import sparse
from scipy.optimize import linprog


def by_rsome(model, solver=lpg_solver) -> float:
    model.solve(solver, display=False)
    return model.get()


def by_clarabel(objective, constraints=()) -> float:
    return cp.Problem(objective, list(constraints)).solve(cp.CLARABEL)


def drug_production(script):
    model = ro.Model()
    raw, drugs, u = model.dvar(2), model.dvar(2), model.rvar(2)
    model.max(np.array([5500, 6100]) @ drugs - np.array([100, 199.9]) @ raw)
    content = np.array([0.01, 0.02]) * (1 + np.array([0.005, 0.02]) * u)
    model.st((content @ raw >= np.array([0.5, 0.6]) @ drugs).forall(abs(u) <= 1))
    model.st(raw.sum() <= 1000, np.array([[90, 100], [40, 50]]) @ drugs <= np.array([2000, 800]))
    model.st(np.array([100, 199.9]) @ raw + np.array([700, 800]) @ drugs <= 100_000)
    model.st(raw >= 0, drugs >= 0)
    return by_rsome(model)


def inventory(script):
    forecast, model = script.forecast.numpy(), ro.Model()
    demand, made = model.rvar(24), model.ldr((3, 24))
    for t in range(1, 24):
        made[:, t].adapt(demand[:t])
    demands = (demand >= 0.8 * forecast, demand <= 1.2 * forecast)
    model.minmax((script.unit_cost.numpy() * made).sum(), demands)
    held = 500 + np.tri(24) @ (made.sum(axis=0) - demand)
    model.st(made >= 0, made <= 567, made.sum(axis=1) <= 13_600, held >= 500, held <= 2000)
    return by_rsome(model)


def lot_sizing(script, n):
    model = ro.Model()
    demand, stock, shipped = model.rvar(n), model.dvar(n), model.ldr((n, n))
    shipped.adapt(demand)
    demands = (demand >= 0, demand <= 20, demand.sum() <= 20 * n**0.5)
    model.minmax(20 * stock.sum() + (script.distances(n).numpy() * shipped).sum(), demands)
    model.st(demand <= stock + shipped.sum(axis=0) - shipped.sum(axis=1))
    model.st(shipped >= 0, stock >= 0, stock <= 20)
    return by_rsome(model)


def facility_location(script, sites, customers):
    (distance, nominal, fixed), model = script.instance(sites, customers), ro.Model()
    opened, assigned, u = model.dvar(sites), model.dvar((customers, sites)), model.rvar(customers)
    demand = nominal * (1 + 0.3 * u)
    cost = fixed @ opened + demand @ (distance * assigned).sum(axis=1)
    model.minmax(cost, abs(u) <= 1, rso.norm(u, 1) <= 5)
    model.st(demand @ assigned <= 3 * nominal.sum() / sites * opened, assigned.sum(axis=1) == 1)
    model.st(assigned >= 0, assigned <= opened, opened >= 0, opened <= 1)
    return by_rsome(model)


def antenna(script):
    x, aside, ahead = cp.Variable(40), script.aside.numpy(), script.ahead.numpy()
    side, front = (0.01 * cp.norm(rows @ cp.diag(x), axis=1) for rows in (aside, ahead))
    beam = [ahead @ x - front >= 0.9, ahead @ x + front <= 1]
    return by_clarabel(cp.Minimize(cp.max(cp.abs(aside @ x) + side)), beam)


def bonds(script, folder):
    """The worst value is dualised by hand: each exponential by its conjugate, the set by parts."""
    cash_flows, prices, target, yields = script.tables(folder)
    periods, weights = np.arange(1, 61), cp.Variable(20, nonneg=True)
    worth, of_sum, of_steps = cp.Variable(60), cp.Variable(60), cp.Variable(59)
    exposure = cp.multiply(periods, worth)
    rest = exposure - of_sum - np.diff(np.eye(60), axis=0).T @ of_steps
    support = 0.02 * cp.norm1(rest) + 0.9 * cp.norm_inf(of_sum) + 0.001 * cp.norm(of_steps)
    flows = cash_flows.T @ cp.multiply(100 / prices, weights)
    value = cp.sum(worth - cp.rel_entr(worth, flows)) - yields @ exposure - support
    turnover = cp.Minimize(50 * cp.norm1(weights - target))
    return by_clarabel(turnover, [value >= 90, cp.sum(weights) == 1])


def bellman_update(script):
    """By the minimax theorem, nature may move first."""
    p = cp.Variable((10, 100), nonneg=True)
    near = [cp.sum(p, axis=1) == 1, cp.sum(cp.abs(p - script.estimates.numpy())) <= 0.5]
    values = cp.sum(cp.multiply(p, script.returns.numpy()), axis=1)
    return by_clarabel(cp.Minimize(cp.max(values)), near)


def robust_svm(script):
    w, b, length = cp.Variable(30), cp.Variable(), cp.Variable()
    margins = cp.multiply(script.labels.numpy(), script.features.numpy() @ w + b)
    loss = cp.mean(cp.pos(1 - margins + 0.1 * length))
    return by_clarabel(cp.Minimize(loss), [cp.norm(w) <= length])


def kl_logistic(script):
    n = len(script.labels)
    w, level, temperature = cp.Variable(30), cp.Variable(), cp.Variable(nonneg=True)
    losses, tops = cp.Variable(n), cp.Variable(n)
    limits = [
        cp.logistic(-cp.multiply(script.labels.numpy(), script.features.numpy() @ w)) <= losses,
        cp.ExpCone(losses - level, temperature * np.ones(n), tops),
        cp.mean(tops) <= temperature,
        cp.norm(w) <= 5,
    ]
    return by_clarabel(cp.Minimize(level + 0.1 * temperature), limits)


def _wasserstein(samples, radius, norm, inside):
    """RSOME's model of the distributions near `samples`, with a loss that adapts to each."""
    count, size = samples.shape
    model = dro.Model(count)
    z, moved, loss = model.rvar(size), model.rvar(), model.dvar()
    near = model.ambiguity()
    for s in range(count):
        near[s].suppset(rso.norm(z - samples[s], norm) <= moved, *inside(z))
        loss.adapt(s)
    near.exptset(E(moved) <= radius)
    near.probset(model.p == 1 / count)
    loss.adapt(z)
    loss.adapt(moved)
    return model, z, loss, near


def wasserstein_portfolio(script):
    model, z, loss, near = _wasserstein(script.returns, 0.01, 1, lambda z: [z >= -1])
    weights, tau = model.dvar(10), model.dvar()
    model.minsup(E(loss), near)
    model.st(loss >= 10 * tau - z @ weights, loss >= -40 * tau - 51 * (z @ weights))
    model.st(weights >= 0, weights.sum() == 1)
    return by_rsome(model)


def wasserstein_newsvendor(script):
    top, price = script.top, script.price.numpy()
    model, z, loss, near = _wasserstein(
        script.demands, 0.01 * top.min(), 2, lambda z: [z >= 0, z <= top]
    )
    orders = model.dvar(2)
    model.minsup(E(loss), near)
    for out in script.sold_out.numpy():
        model.st(loss >= -(price * out) @ orders - (price * (1 - out)) @ z)
    model.st(orders >= 0, orders.sum() == 100)
    return by_rsome(model, eco_solver)


def least_absolute_deviations(script, features, targets):
    w = cp.Variable(features.shape[1])
    return by_clarabel(cp.Minimize(cp.norm1(features @ w - targets)))


def l1_svm(script, features, labels):
    w, b = cp.Variable(features.shape[1]), cp.Variable()
    hinge = cp.pos(1 - cp.multiply(labels, features @ w + b))
    return by_clarabel(cp.Minimize(cp.mean(hinge) + script.PENALTY * cp.norm1(w)))


def l1_logistic(script, table, outcomes):
    w, b = cp.Variable(table.shape[1]), cp.Variable()
    losses = cp.logistic(cp.multiply(1 - 2 * outcomes, table @ w + b))
    return by_clarabel(cp.Minimize(cp.mean(losses) + script.PENALTY * cp.norm1(w)))


def mean_cvar(script, returns, method="highs"):
    """Rockafellar and Uryasev's linear program in the weights, the threshold and the excesses."""
    count, assets = returns.shape
    return linprog(
        np.r_[-returns.mean(0), 1, np.full(count, 1 / (script.TAIL * count))],
        A_ub=sparse.hstack([-returns, -np.ones((count, 1)), -sparse.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.r_[np.ones(assets), np.zeros(1 + count)]],
        b_eq=[1],
        bounds=[(0, None)] * assets + [(None, None)] + [(0, None)] * count,
        method=method,
    ).fun
