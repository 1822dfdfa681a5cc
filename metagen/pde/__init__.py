"""Parabolic and elliptic PDEs at chosen points, by Feynman-Kac paths, with error bars."""

from metagen.pde import problems
from metagen.pde.bank import PathBank
from metagen.pde.domains import Ball, Box, Domain
from metagen.pde.equation import Equation
from metagen.pde.family import DriftFamily
from metagen.pde.ngo import NGO
from metagen.pde.policy import SharedPolicy
from metagen.pde.policy_market import Control
from metagen.pde.solution import Solution
from metagen.pde.solver import solve
from metagen.pde.volatility import Geometric, Lamperti, MatrixVolatility

__all__ = [
    "NGO",
    "Ball",
    "Box",
    "Control",
    "Domain",
    "DriftFamily",
    "Equation",
    "Geometric",
    "Lamperti",
    "MatrixVolatility",
    "PathBank",
    "SharedPolicy",
    "Solution",
    "problems",
    "solve",
]
