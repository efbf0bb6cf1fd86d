"""Fast, verified optimal transport for POT. Importing it registers the methods."""

import sys


def _is_launching() -> bool:
    """Whether ``python -m pot_accel`` is running this file, on its way to ``__main__``."""
    # Until `-m` has found its module, it stands in argv where the module's name stood.
    if getattr(sys, "argv", [])[:1] != ["-m"]:
        return False
    return sys.orig_argv[-len(sys.argv) :][:1] in (["pot_accel"], ["-mpot_accel"])


# The launcher's script may yet set variables that NumPy, POT and JAX read as they are imported.
if not _is_launching():
    # First, so that we hold none of our modules' locks while another thread is importing POT.
    import ot  # noqa: F401

    from . import solvers as solvers
    from .api import barycenter, gromov, pairwise, solve
    from .engine.method import Method
    from .engine.registry import methods, register
    from .engine.settings import Progress
    from .geometry import Grid, PointCloud
    from .guards.errors import ConvergenceWarning
    from .plans.rounding import round_plan
    from .plotting import plot_convergence
    from .plugin.switch import disable, enable, install, uninstall, use
    from .result import Result
    from .theory import (
        birkhoff_ratio,
        optimal_relaxation,
        relaxation_range,
        sinkhorn_rate,
        sor_rate,
    )

    install()

__version__ = "0.4.0"

__all__ = [
    "ConvergenceWarning",
    "Grid",
    "Method",
    "PointCloud",
    "Progress",
    "Result",
    "barycenter",
    "birkhoff_ratio",
    "disable",
    "enable",
    "gromov",
    "install",
    "methods",
    "optimal_relaxation",
    "pairwise",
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
