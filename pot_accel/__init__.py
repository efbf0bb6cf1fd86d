"""Fast, verified entropic optimal transport for POT. Importing it registers the methods."""

from .api import solve
from .costs import Grid, PointCloud
from .plotting import plot_convergence
from .plugin import install, uninstall, use
from .result import Result
from .rounding import round_plan
from .settings import Progress
from .solvers.base import Method
from .solvers.registry import methods, register
from .theory import birkhoff_ratio, optimal_relaxation, relaxation_range, sinkhorn_rate, sor_rate

__version__ = "0.1.0"

__all__ = [
    "Grid",
    "Method",
    "PointCloud",
    "Progress",
    "Result",
    "birkhoff_ratio",
    "install",
    "methods",
    "optimal_relaxation",
    "plot_convergence",
    "register",
    "relaxation_range",
    "round_plan",
    "sinkhorn_rate",
    "solve",
    "sor_rate",
    "uninstall",
    "use",
]

install()
