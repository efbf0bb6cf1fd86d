"""Every place where we enter POT."""

import re
from typing import Any

import ot

from ..guards.errors import warn
from . import batch, callers, empirical, sinkhorn, unified
from .seams import Seam

_SINKHORN = "a b M reg numItermax stopThr verbose log warn warmstart **"
_EMPIRICAL = "X_s X_t reg a b metric numIterMax stopThr isLazy verbose log warn warmstart **"
_SOLVE = "a b reg reg_type unbalanced method n_threads max_iter potentials_init tol verbose grad"
_BATCH = "reg a b max_iter tol method|solver reg_type grad"

SEAMS = (
    Seam("ot.bregman:sinkhorn", sinkhorn.sinkhorn, f"{_SINKHORN} method"),
    Seam("ot.bregman:sinkhorn2", sinkhorn.sinkhorn, f"{_SINKHORN} method"),
    Seam("ot.bregman:sinkhorn_knopp", sinkhorn.inner_sinkhorn, _SINKHORN),
    Seam("ot.bregman:sinkhorn_log", sinkhorn.inner_sinkhorn, _SINKHORN),
    Seam("ot.bregman:empirical_sinkhorn", empirical.empirical_sinkhorn, _EMPIRICAL),
    Seam("ot.bregman:empirical_sinkhorn2", empirical.empirical_sinkhorn, _EMPIRICAL),
    Seam("ot:solve", unified.solve, f"M {_SOLVE}"),
    Seam("ot:solve_sample", unified.solve_sample, f"X_a X_b metric lazy {_SOLVE}"),
    Seam("ot:solve_batch", batch.solve_batch, f"M {_BATCH}", since=(0, 9, 6)),
    Seam("ot:solve_sample_batch", batch.solve_sample_batch, _BATCH, since=(0, 9, 6)),
    Seam("ot:solve_bary_sample", callers.solve_bary_sample, "method metric", since=(0, 9, 7)),
    Seam("ot:solve_gromov", callers.solve_gromov, "method"),
    Seam("ot.gromov:entropic_gromov_wasserstein", callers.entropic_gromov, "**"),
    Seam("ot.gromov:entropic_fused_gromov_wasserstein", callers.entropic_gromov, "**"),
    Seam("ot.coot:co_optimal_transport", callers.coot, "method_sinkhorn epsilon"),
    Seam("ot.da:SinkhornTransport.fit", callers.fit_transport, "self"),
    Seam("ot.da:SinkhornTransport.transform", callers.transform, "self Xs batch_size"),
    Seam("ot.da:SinkhornTransport.inverse_transform", callers.transform, "self Xt batch_size"),
)


def install() -> None:
    """Make POT know our methods. Importing ``pot_accel`` does this, and doing it again is harmless.

    A function of POT that does not look as expected is left alone, with a warning.
    """
    version = tuple(int(part) for part in re.findall(r"\d+", ot.__version__)[:3])
    for seam in SEAMS:
        if version >= seam.since and (fault := seam.open()):
            warn(
                f"pot_accel leaves {seam.path.replace(':', '.')} of POT {ot.__version__} as it "
                f"is, because {fault}. Our methods may not work there; "
                "pot_accel.solve is not affected."
            )


def uninstall() -> None:
    """Restore POT as it was before ``import pot_accel``. :func:`solve` still works."""
    for seam in SEAMS:
        seam.close()


def __getattr__(name: str) -> Any:
    """POT's functions, which are pickled under this module's name while they are patched."""
    for seam in SEAMS:
        if seam.path.endswith(f":{name}"):
            return seam.function()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
