"""Halpern-accelerated proximal ADMM for cone programs, and decentralised H2 gains."""

from solver.conic.h2 import DesignError, H2Design, design_h2
from solver.conic.h2_problem import H2Problem
from solver.conic.halpern import HalpernSettings, solve_cone_program
from solver.conic.program import Cone, ConeProgram, pack, unpack

__all__ = [
    "Cone",
    "ConeProgram",
    "DesignError",
    "H2Design",
    "H2Problem",
    "HalpernSettings",
    "design_h2",
    "pack",
    "solve_cone_program",
    "unpack",
]
