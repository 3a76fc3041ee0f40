"""The graph equals the function, and the rules prove what users write and nothing false."""

import pytest
import torch

from tests.functions import spellings
from torch_oco.functions import Function, evaluate, read


def points(low):
    """Random points of [low, 1]⁴, and points on its corners and on the usual kinks."""
    random = torch.Generator().manual_seed(1)
    inside = low + (1 - low) * torch.rand(4, 4, generator=random, dtype=torch.float64)
    special = torch.tensor([[0, 0, 0, 0], [1, 1, low, 0], [0.5, 0.5, 0, low / 2]])
    return [*inside, *special.double()]


def reading_of(text, low=-1.0, start=0):
    function = Function(spellings.function(text), "f")
    reading = read(function, [points(low)[start]], [(low, 1.0)])
    for point in points(low) if reading.replayable else ():
        value, ours = function(point).detach(), evaluate(reading.output, [point])
        finite = value.isfinite() & ~(ours.isinf() & ("binary" in text))  # Torch caps log 0.
        assert ours.shape == value.shape
        torch.testing.assert_close(ours[finite], value[finite], rtol=1e-11, atol=1e-12)
    return reading


@pytest.mark.parametrize("text", spellings.AFFINE)
def test_affine_maps_are_read(text):
    assert reading_of(text).proves(["affine"])


@pytest.mark.parametrize("start", [0, 4])
@pytest.mark.parametrize("text", spellings.CONVEX)
def test_convex_functions_are_proved_from_any_start(text, start):
    reading = reading_of(text, start=start)
    assert (reading.curvature(0), reading.unread) == ("convex", [])


@pytest.mark.parametrize("text", spellings.CONVEX_WHERE_NONNEGATIVE)
def test_ranges_give_signs_and_domains(text):
    reading = reading_of(text, low=0.0)
    assert (reading.curvature(0), reading.unread) == ("convex", [])


@pytest.mark.parametrize("text", spellings.NOT_CONVEX)
def test_what_is_not_convex_is_not_proved(text):
    assert not reading_of(text).proves(["convex"])
