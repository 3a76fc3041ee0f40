"""Sets and their geometry. Tensors in, tensors out."""

from torch_oco.maps._balls import Ball, Budget, L1Ball
from torch_oco.maps._base import VAST, EuclideanMap, MirrorMap
from torch_oco.maps._block import Block, Factor, Product, Sets, factors_of
from torch_oco.maps._box import Box, Euclidean, Orthant
from torch_oco.maps._conic import ConeName, ConicForm, Description
from torch_oco.maps._divergence import ChiSquareBall, KLBall
from torch_oco.maps._ellipsoid import Ellipsoid
from torch_oco.maps._geometry import Geometry
from torch_oco.maps._information_sets import InformationSets
from torch_oco.maps._matrices import PositiveSemidefinite, Spectrahedron
from torch_oco.maps._simplex import CappedSimplex, CVaRSet, EuclideanSimplex, Simplex
from torch_oco.maps._treeplex import Treeplex

__all__ = [
    "VAST",
    "Ball",
    "Block",
    "Box",
    "Budget",
    "CVaRSet",
    "CappedSimplex",
    "ChiSquareBall",
    "ConeName",
    "ConicForm",
    "Description",
    "Ellipsoid",
    "Euclidean",
    "EuclideanMap",
    "EuclideanSimplex",
    "Factor",
    "Geometry",
    "InformationSets",
    "KLBall",
    "L1Ball",
    "MirrorMap",
    "Orthant",
    "PositiveSemidefinite",
    "Product",
    "Sets",
    "Simplex",
    "Spectrahedron",
    "Treeplex",
    "factors_of",
]
