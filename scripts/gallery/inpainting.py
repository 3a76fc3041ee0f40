"""Inpainting: a variable for each pixel, from a plain function, with both ends proved."""

import torch

import torch_oco as oco
from scripts.gallery.picture import arguments, save

SIDE = 192


def total_variation(x):
    down, across = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
    return torch.stack([down, across]).norm(dim=0).sum()


def main():
    given = arguments(__doc__)
    torch.manual_seed(0)
    i, j = torch.meshgrid(*[torch.arange(SIDE) / SIDE] * 2, indexing="ij")
    image = 0.5 * ((i - 0.5) ** 2 + (j - 0.4) ** 2 < 0.1) + 0.3 * j + 0.2 * (i > 0.7)
    known = torch.rand(SIDE, SIDE) < 0.3
    pixels = oco.Box(image.where(known, 0.0), image.where(known, 1.0))
    result = oco.RobustProblem(torch.full_like(image, 0.5), pixels, total_variation).minimize(1e-3)
    print(result)

    panels = oco.Panels()
    shown = {"Three pixels in ten": image.where(known, torch.nan), "The least variation": result.x}
    for title, picture in shown.items():
        axes = panels.axes(title)
        axes.imshow(picture, cmap="viridis", vmin=0, vmax=1, interpolation="nearest")
        axes.axis("off")
    save(panels.figure(), given.into / "inpainting.png")


if __name__ == "__main__":
    main()
