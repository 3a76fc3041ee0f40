"""Inventory with decision rules: the stock stays within its limits whatever the demand is."""

import torch

import torch_oco as oco
from scripts.gallery.picture import arguments, save
from scripts.models import inventory


def main():
    given = arguments(__doc__)
    result = inventory.solve()
    print(result)

    # Each demand is 20% off its forecast, and the error tends to keep its sign.
    torch.manual_seed(0)
    signs = torch.where(torch.rand(40, 24) < 0.15, -1.0, 1.0).cumprod(1)
    demands = inventory.forecast * (1 + 0.2 * torch.cat([signs, -signs]))
    plan = inventory.output(result.x, inventory.forecast).sum(0)
    stocks = {
        "Output fixed in advance": 500 + (plan - demands).cumsum(1),
        "Output by the decision rule": torch.stack([inventory.stock(result.x, d) for d in demands]),
    }

    panels = oco.Panels(f"80 demand histories. The rule's worst cost is {result.value:,.0f}")
    drawn = []
    for title, paths in stocks.items():
        broken = ((paths < 500 - 1e-3) | (paths > 2000 + 1e-3)).any(1)
        print(f"{title}: {int(broken.sum())} of {len(paths)} histories break a limit")
        axes = panels.axes(title)
        axes.axhspan(500, 2000, color="C2", alpha=0.15, label="allowed stock")
        axes.plot(range(1, 25), paths.T, color="C3" if broken.any() else "C0", alpha=0.3, lw=0.8)
        axes.set(xlabel="period", ylabel="stock")
        drawn.append(axes)
    drawn[1].sharey(drawn[0])
    drawn[1].legend(loc="upper left", edgecolor="none")
    save(panels.figure(), given.into / "inventory.png")


if __name__ == "__main__":
    main()
