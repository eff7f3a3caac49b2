"""The parts that `jaxtr.TrustRegion` combines, and the Protocols for writing your own."""

from jaxtr.core.part import part, static
from jaxtr.core.protocols import (
    Acceptance,
    Iterate,
    Model,
    Quadratic,
    RadiusRule,
    Reference,
    Schedule,
    Step,
    Subproblem,
    Trial,
    Verdict,
)
from jaxtr.core.ratio_test import RatioTest
from jaxtr.parts.backtracking import Backtracking
from jaxtr.parts.filter import Filter, FilterSearch
from jaxtr.parts.models.compact import LBFGS, MemorylessBFGS
from jaxtr.parts.models.dense import DenseBFGS, DenseHessian
from jaxtr.parts.models.gauss_newton import GaussNewton, GaussNewtonProducts, GaussNewtonRows
from jaxtr.parts.models.hessian_products import HessianProducts
from jaxtr.parts.models.scalar import ScalarCurvature
from jaxtr.parts.models.scaled_lbfgs import ScaledLBFGS
from jaxtr.parts.models.self_scaled import SelfScaledBFGS
from jaxtr.parts.radius.model_based import GradientOverCurvature, Kamandi, ShiGuo, ZhangZhangLiao
from jaxtr.parts.radius.ratio_bands import (
    Bands,
    CappedFourBand,
    GradientMemory,
    StepFourBand,
    TwoBand,
)
from jaxtr.parts.radius.scale_free import ScaleFree
from jaxtr.parts.references import Average, Convex, Extended, Max, Monotone, Relaxed, Smoothed
from jaxtr.parts.schedules import Averaging, Constant, Staircase, Switch
from jaxtr.parts.subproblems.banded import Banded
from jaxtr.parts.subproblems.exact import Exact
from jaxtr.parts.subproblems.levenberg_marquardt import LevenbergMarquardt
from jaxtr.parts.subproblems.normal_equations import NormalEquations
from jaxtr.parts.subproblems.scaled_newton import ScaledNewton
from jaxtr.parts.subproblems.sparse import Sparse
from jaxtr.parts.subproblems.steihaug import Steihaug

__all__ = [
    "Acceptance",
    "Average",
    "Averaging",
    "Backtracking",
    "Banded",
    "Bands",
    "CappedFourBand",
    "Constant",
    "Convex",
    "DenseBFGS",
    "DenseHessian",
    "Exact",
    "Extended",
    "Filter",
    "FilterSearch",
    "GaussNewton",
    "GaussNewtonProducts",
    "GaussNewtonRows",
    "GradientMemory",
    "GradientOverCurvature",
    "HessianProducts",
    "Iterate",
    "Kamandi",
    "LBFGS",
    "LevenbergMarquardt",
    "Max",
    "MemorylessBFGS",
    "Model",
    "Monotone",
    "NormalEquations",
    "Quadratic",
    "RadiusRule",
    "RatioTest",
    "Reference",
    "Relaxed",
    "ScalarCurvature",
    "ScaleFree",
    "ScaledLBFGS",
    "ScaledNewton",
    "Schedule",
    "SelfScaledBFGS",
    "ShiGuo",
    "Smoothed",
    "Sparse",
    "Staircase",
    "Steihaug",
    "Step",
    "StepFourBand",
    "Subproblem",
    "Switch",
    "Trial",
    "TwoBand",
    "Verdict",
    "ZhangZhangLiao",
    "part",
    "static",
]
