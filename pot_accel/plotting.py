"""Plots of convergence."""

from collections.abc import Iterable, Mapping
from typing import Any


def plot_convergence(results: Any, ax: Any = None) -> Any:
    """Plot the marginal error of some solves against their work. It needs matplotlib.

    The error jumps wherever annealing moves on to a smaller ``reg``.

    Parameters
    ----------
    results : Result or log, a sequence of them, or a mapping from labels to them
        A log is what ``ot.sinkhorn(..., log=True)`` returns for one of our methods.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if hasattr(results, "log") or (isinstance(results, Mapping) and "err" in results):
        results = [results]
    labelled: Iterable[tuple[Any, Any]] = (
        results.items() if isinstance(results, Mapping) else ((None, result) for result in results)
    )
    logs = [(label, getattr(result, "log", result)) for label, result in labelled]
    if not logs or not all(isinstance(log, Mapping) and "sweeps" in log for _, log in logs):
        raise ValueError("`results` must hold results or logs of pot_accel's methods.")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError(
                "plot_convergence needs matplotlib: install the extra [plot]."
            ) from None
        _, ax = pyplot.subplots(layout="constrained")
    for label, log in logs:
        ax.semilogy(log["sweeps"], log["err"], label=log["method"] if label is None else label)
    ax.set(xlabel="sweeps (pairs of products with the kernel)", ylabel="marginal error (l2)")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
