"""Parabolic and elliptic PDEs at chosen points, by Feynman-Kac paths, with error bars."""

from metagen.pde import problems
from metagen.pde.bank.reweighting import PathBank
from metagen.pde.control.controlled_sde import Control
from metagen.pde.control.policy import SharedPolicy
from metagen.pde.equations.domains import Ball, Box, Domain
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.family import DriftFamily
from metagen.pde.equations.volatility import Geometric, Lamperti, MatrixVolatility
from metagen.pde.ngo.operator import NGO
from metagen.pde.solvers.derivatives import Derivatives, derivatives
from metagen.pde.solvers.solution import Solution
from metagen.pde.solving import solve

__all__ = [
    "NGO",
    "Ball",
    "Box",
    "Control",
    "Derivatives",
    "Domain",
    "DriftFamily",
    "Equation",
    "Geometric",
    "Lamperti",
    "MatrixVolatility",
    "PathBank",
    "SharedPolicy",
    "Solution",
    "derivatives",
    "problems",
    "solve",
]
