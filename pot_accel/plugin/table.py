"""Every place where we enter POT."""

from collections.abc import Iterator
from contextlib import suppress

from . import partial_gromov
from .barycenter import barycenter
from .batch import solve_batch, solve_sample_batch
from .callers import coot, fit_transport, solve_bary_sample
from .emd import emd, exact_route
from .empirical import empirical_sinkhorn
from .gromov import entropic_gromov, exact_gromov, solve_gromov
from .gromov_products import line_search, tensor_product
from .partial import entropic_partial, exact_partial
from .routing import Standing
from .seams import Seam
from .sinkhorn import dispatch_sinkhorn, inner_sinkhorn
from .transforms import by_nearest_points, by_potentials
from .unbalanced import fit_unbalanced_transport, sinkhorn_unbalanced
from .unified import solve, solve_sample

with suppress(ImportError):  # POT does not import it, so PyInstaller would leave it out.
    import ot.coot  # noqa: F401

_SINKHORN = "a b M reg numItermax stopThr verbose log warn warmstart **"
_STABILISERS = "tau print_period epsilon0 numInnerItermax"  # They do not change the optimum.
_VARIANTS = tuple(
    f"ot.bregman:sinkhorn_{name}" for name in ("knopp", "log", "stabilized", "epsilon_scaling")
)
_UNBALANCED = "a b M reg reg_m reg_type warmstart numItermax stopThr verbose log **"
_UNBALANCED_VARIANTS = (
    "ot.unbalanced:sinkhorn_knopp_unbalanced",
    "ot.unbalanced:sinkhorn_stabilized_unbalanced",
    "ot.unbalanced._sinkhorn:sinkhorn_unbalanced_translation_invariant",
)
_EMPIRICAL = "X_s X_t reg a b metric numIterMax stopThr isLazy verbose log warn warmstart **"
_SOLVE = "a b reg reg_type unbalanced method n_threads max_iter potentials_init tol verbose grad"
_SOLVE_TOO = "c unbalanced_type plan_init"
# Beside `debias` and `scaler`, these serve POT's other methods.
_SAMPLE_TOO = "debias scaler batch_size rank scaling X_init random_state n_projections projections"
_BATCH = "reg a b max_iter tol method|solver reg_type grad"
_GROMOV = "C1 C2 p q loss_fun symmetric G0 max_iter log **"
_EXACT_GROMOV = f"{_GROMOV} armijo tol_rel tol_abs"
_ENTROPIC_GROMOV = f"{_GROMOV} epsilon tol solver verbose"
_PARTIAL = "a b M reg m numItermax stopThr verbose log"
_COOT = "method_sinkhorn epsilon nits_bcd eval_bcd early_stopping_tol log"
_PROXIMAL = "inner_iter inner_reg"
_BARYCENTER = "A reg weights numItermax stopThr verbose log warn"
# Each of POT's four functions, and those to which it hands its calls.
_BARYCENTERS = {
    "_barycenter:barycenter": "barycenter_sinkhorn barycenter_stabilized _barycenter_sinkhorn_log",
    "_barycenter:barycenter_debiased": "_barycenter_debiased _barycenter_debiased_log",
    **{
        f"_convolutional:{name}": f"_{name} _{name}_log"
        for name in ("convolutional_barycenter2d", "convolutional_barycenter2d_debiased")
    },
}


def _barycenter_seams(path: str, behind: str) -> Iterator[Seam]:
    module = f"ot.bregman.{path.partition(':')[0]}"
    inner, knows = tuple(f"{module}:{name}" for name in behind.split()), "M tau stabThr"
    yield Seam(f"ot.bregman.{path}", barycenter, f"{_BARYCENTER} method **", knows, inner)
    yield from (Seam(each, barycenter, _BARYCENTER, knows) for each in inner)


SEAMS = (
    *(
        Seam(
            f"ot.bregman:{name}", dispatch_sinkhorn, f"{_SINKHORN} method", _STABILISERS, _VARIANTS
        )
        for name in ("sinkhorn", "sinkhorn2")
    ),
    *(Seam(path, inner_sinkhorn, _SINKHORN, _STABILISERS) for path in _VARIANTS),
    Seam("ot.bregman:empirical_sinkhorn", empirical_sinkhorn, _EMPIRICAL, "batchSize"),
    Seam("ot.bregman:empirical_sinkhorn2", empirical_sinkhorn, _EMPIRICAL, "batchSize"),
    *(
        Seam(
            f"ot.unbalanced:{name}",
            sinkhorn_unbalanced,
            f"{_UNBALANCED} method",
            "c returnCost tau",
            _UNBALANCED_VARIANTS,
        )
        for name in ("sinkhorn_unbalanced", "sinkhorn_unbalanced2")
    ),
    *(Seam(path, sinkhorn_unbalanced, _UNBALANCED, "c tau") for path in _UNBALANCED_VARIANTS[:2]),
    Seam(_UNBALANCED_VARIANTS[2], sinkhorn_unbalanced, _UNBALANCED, "c", since=(0, 9, 5)),
    Seam("ot.da:UnbalancedSinkhornTransport.fit", fit_unbalanced_transport, "self"),
    *(seam for item in _BARYCENTERS.items() for seam in _barycenter_seams(*item)),
    Seam("ot:emd", emd, "a b M log", only_if=exact_route),
    Seam("ot:emd2", emd, "a b M log", only_if=exact_route),
    Seam("ot:emd2_lazy", emd, "X_a X_b", since=(0, 9, 7), only_if=exact_route),
    Seam("ot:solve", solve, f"M {_SOLVE}", _SOLVE_TOO),
    Seam(
        "ot:solve_sample",
        solve_sample,
        f"X_a X_b metric lazy {_SOLVE}",
        f"{_SOLVE_TOO} {_SAMPLE_TOO}",
    ),
    Seam("ot:solve_batch", solve_batch, f"M {_BATCH}", _PROXIMAL, since=(0, 9, 6)),
    Seam("ot:solve_sample_batch", solve_sample_batch, _BATCH, since=(0, 9, 6)),
    Seam(
        "ot:solve_bary_sample",
        solve_bary_sample,
        "method metric reg max_iter_bary tol_bary",
        since=(0, 9, 7),
    ),
    Seam("ot:solve_gromov", solve_gromov, "method"),
    *(
        Seam(f"ot.gromov:{name}{form}", exact_gromov, _EXACT_GROMOV, "M alpha", only_if=exact_route)
        for name in ("gromov_wasserstein", "fused_gromov_wasserstein")
        for form in ("", "2")
    ),
    *(
        Seam(f"ot.gromov:entropic_{name}", entropic_gromov, _ENTROPIC_GROMOV, "M alpha warmstart")
        for name in ("gromov_wasserstein", "fused_gromov_wasserstein")
    ),
    Seam("ot.gromov:tensor_product", tensor_product, "constC hC1 hC2 T", only_if=Standing.get),
    Seam(
        "ot.gromov:solve_gromov_linesearch",
        line_search,
        "G deltaG cost_G C1 C2 M reg alpha_min alpha_max",
        "nx symmetric",
        only_if=Standing.get,
    ),
    Seam("ot.partial:entropic_partial_wasserstein", entropic_partial, _PARTIAL, "method"),
    Seam(
        "ot.partial:entropic_partial_wasserstein_logscale",
        entropic_partial,
        _PARTIAL,
        "method",
        since=(0, 9, 7),
    ),
    Seam(
        "ot.partial:partial_wasserstein", exact_partial, "M m nb_dummies log", only_if=exact_route
    ),
    Seam(
        "ot.optim:partial_cg",
        partial_gromov.partial_cg,
        "a a_extended",
        since=(0, 9, 5),
        only_if=exact_route,
    ),
    *(
        Seam(f"ot.gromov:{name}", partial_gromov.by_descent, "", since=since, only_if=exact_route)
        for name, since in (
            ("partial_gromov_wasserstein", (0, 9, 5)),
            ("partial_fused_gromov_wasserstein", (0, 9, 6)),
        )
    ),
    Seam(
        "ot.partial:partial_gromov_wasserstein",
        partial_gromov.by_its_own_loop,
        "nb_dummies G0 numItermax tol",
        only_if=exact_route,
    ),
    *(
        Seam(
            path,
            partial_gromov.entropic,
            "p q m G0 numItermax tol",
            since=since,
            only_if=Standing.get,
        )
        for path, since in (
            ("ot.partial:entropic_partial_gromov_wasserstein", ()),
            ("ot.gromov:entropic_partial_gromov_wasserstein", (0, 9, 5)),
            ("ot.gromov:entropic_partial_fused_gromov_wasserstein", (0, 9, 6)),
        )
    ),
    Seam("ot.coot:co_optimal_transport", coot, _COOT),
    Seam("ot.da:BaseTransport.transform", by_nearest_points, "self Xs batch_size", "ys Xt yt"),
    Seam(
        "ot.da:BaseTransport.inverse_transform", by_nearest_points, "self Xt batch_size", "Xs ys yt"
    ),
    Seam("ot.da:SinkhornTransport.fit", fit_transport, "self"),
    Seam("ot.da:SinkhornTransport.transform", by_potentials, "self Xs batch_size", "ys Xt yt"),
    Seam(
        "ot.da:SinkhornTransport.inverse_transform", by_potentials, "self Xt batch_size", "Xs ys yt"
    ),
)
