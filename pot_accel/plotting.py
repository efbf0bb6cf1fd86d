"""Plots of convergence."""

from collections.abc import Iterable, Mapping
from typing import Any

from .guards import checks

_POTS_PERIODS = 10, 1, 20  # the iterations between the errors in its logs, the commonest first
_WIDE = 100  # a ratio between the runs' lengths that calls for a logarithmic axis
_LABELS = {"sweeps": "sweeps (pairs of products with the kernel)", "seconds": "seconds"}


def plot_convergence(results: Any, ax: Any = None, against: str = "sweeps") -> Any:
    """Plot the marginal error of some solves against their work or their time. It needs matplotlib.

    The error jumps wherever annealing moves on to a smaller ``reg``. The axis of work is
    logarithmic if the runs differ a hundredfold.

    Parameters
    ----------
    results : Result or log, a sequence of them, or a mapping from labels to them
        A log is what ``ot.sinkhorn(..., log=True)`` returns, for our methods or for POT's.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    against : {"sweeps", "seconds"}, default "sweeps"
        POT's logs have no times: put the duration of the call into ``log["seconds"]``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.choice("against", against, _LABELS)
    if hasattr(results, "log") or (isinstance(results, Mapping) and "err" in results):
        results = [results]
    labelled: Iterable[tuple[Any, Any]] = (
        results.items() if isinstance(results, Mapping) else ((None, result) for result in results)
    )
    logs = [(label, getattr(result, "log", result)) for label, result in labelled]
    if not logs or not all(isinstance(log, Mapping) and len(log.get("err", ())) for _, log in logs):
        raise ValueError(
            "`results` must hold results or logs that have a history of errors. "
            "For POT's methods, pass the log of ot.sinkhorn(..., log=True)."
        )
    curves = [_curve(log, against) for _, log in logs]
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError(
                "plot_convergence needs matplotlib: install the extra [plot]."
            ) from None
        _, ax = pyplot.subplots(layout="constrained")
    for (label, log), curve in zip(logs, curves, strict=True):
        ax.semilogy(*curve, label=log.get("method", "POT") if label is None else label)
    lengths = [work[-1] for work, _ in curves]
    if max(lengths) >= _WIDE * min(lengths) > 0:
        ax.set_xscale("log")
    ax.set(xlabel=_LABELS[against], ylabel="marginal error (l2)")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _curve(log: Mapping[str, Any], against: str) -> tuple[list[float], list[float]]:
    """The work and the errors of the method's own iterations."""
    errors = [x.item() if hasattr(x, "item") else x for x in log["err"]]
    if against == "seconds" and "seconds" not in log:
        raise ValueError("A log has no times. Put the duration of its call into log['seconds'].")
    if "sweeps" in log:
        work = list(log[against])
    else:
        count = int(log.get("niter", log.get("n_iter", len(errors) - 1))) + 1
        periods = (k for k in _POTS_PERIODS if (count - 1) // k + 1 == len(errors))
        period = next(periods, count / len(errors))
        unit = log["seconds"] / count if against == "seconds" else 1
        work = [unit * (1 + period * k) for k in range(len(errors))]
    if last := log.get("last_iteration"):
        work[-1], errors[-1] = last[against], last["err"]
    return work, errors
