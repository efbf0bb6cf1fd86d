"""Fast, verified entropic optimal transport for POT. Importing it registers the methods."""

from . import solvers as solvers
from .api import barycenter, solve
from .engine.method import Method
from .engine.registry import methods, register
from .engine.settings import Progress
from .geometry import Grid, PointCloud
from .plans.rounding import round_plan
from .plotting import plot_convergence
from .plugin import disable, enable, install, uninstall, use
from .result import Result
from .theory import birkhoff_ratio, optimal_relaxation, relaxation_range, sinkhorn_rate, sor_rate

__version__ = "0.2.0"

__all__ = [
    "Grid",
    "Method",
    "PointCloud",
    "Progress",
    "Result",
    "barycenter",
    "birkhoff_ratio",
    "disable",
    "enable",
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


def load_ipython_extension(ipython: object) -> None:
    """``%load_ext pot_accel``."""
    enable()


def unload_ipython_extension(ipython: object) -> None:
    """``%unload_ext pot_accel``."""
    disable()


install()
