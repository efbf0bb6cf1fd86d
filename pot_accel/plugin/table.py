"""Every place where we enter POT."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from . import majorised, partial_gromov, sliced
from .barycenter import barycenter
from .batch import solve_batch, solve_sample_batch
from .callers import coot, fit_transport, solve_bary_sample
from .distances import dist, usual_dist
from .emd import emd, exact_route, usual_emd2
from .empirical import empirical_sinkhorn
from .gromov import entropic_gromov, exact_gromov, solve_gromov
from .gromov_products import line_search, tensor_product
from .options import STABILISERS
from .partial import entropic_partial, exact_partial
from .routing import ActiveRoute
from .seams import Seam
from .sinkhorn import dispatch_sinkhorn, inner_sinkhorn
from .transforms import by_nearest_points, by_potentials
from .unbalanced import fit_unbalanced_transport, sinkhorn_unbalanced
from .unbalanced_gromov import fused_unbalanced
from .unified import solve, solve_sample

with suppress(ImportError):  # POT does not import it, so PyInstaller would leave it out.
    import ot.coot  # noqa: F401

_SINKHORN = "a b M reg numItermax stopThr verbose log warn warmstart **"
_UNBALANCED = "a b M reg reg_m reg_type warmstart numItermax stopThr verbose log **"
_EMPIRICAL = "X_s X_t reg a b metric numIterMax stopThr isLazy verbose log warn warmstart **"
_SOLVE = "a b reg reg_type unbalanced method n_threads max_iter potentials_init tol verbose grad"
_SOLVE_TOO = "c unbalanced_type plan_init"
# Beside `debias` and `scaler`, these serve POT's other methods.
_SAMPLE_TOO = "debias scaler batch_size rank scaling X_init random_state n_projections projections"
_BATCH = "reg a b max_iter tol method|solver reg_type grad"
_GROMOV = "C1 C2 p q loss_fun symmetric G0 max_iter log **"
_BARYCENTER = "A reg weights numItermax stopThr verbose log warn"
_V095, _V096, _V097 = (0, 9, 5), (0, 9, 6), (0, 9, 7)

_sinkhorn = partial(Seam, hook=inner_sinkhorn, needs=_SINKHORN, knows=f"tau {STABILISERS}")
_unbalanced = partial(Seam, hook=sinkhorn_unbalanced, needs=_UNBALANCED, knows="c tau")
_empirical = partial(Seam, hook=empirical_sinkhorn, needs=_EMPIRICAL, knows="batchSize")
_histogram = partial(
    Seam, hook=barycenter, needs=_BARYCENTER, knows="M tau stabThr", returns="histogram"
)
_image = partial(_histogram, returns="image")
_exact = partial(Seam, only_if=exact_route)
_in_use = partial(Seam, only_if=ActiveRoute.get)
_gromov = partial(
    _exact, hook=exact_gromov, needs=f"{_GROMOV} armijo tol_rel tol_abs", knows="M alpha"
)
_entropic_gromov = partial(
    Seam,
    hook=entropic_gromov,
    needs=f"{_GROMOV} epsilon tol solver verbose",
    knows="M alpha warmstart",
)
_partial = partial(
    Seam, hook=entropic_partial, needs="a b M reg m numItermax stopThr verbose log", knows="method"
)
_entropic_partial_gromov = partial(
    _in_use, hook=partial_gromov.entropic, needs="p q m G0 numItermax tol"
)
_SLICED = "X_s X_t a b n_projections p projections seed log"
_traceable = partial(_in_use, is_traceable=True)
_sliced = partial(_traceable, hook=sliced.sliced, needs=_SLICED, knows="scaler")
_emd_1d = partial(
    _in_use, hook=sliced.emd_1d, needs="x_a x_b a b metric p dense log", knows="check_marginals"
)
_mm = partial(
    _in_use,
    hook=majorised.mm,
    needs="a b M reg_m c reg div log",
    knows="G0 returnCost numItermax stopThr verbose",
    since=_V095,
)
_fused_unbalanced = partial(
    Seam,
    hook=fused_unbalanced,
    needs="Cx Cy wx wy M alpha reg_marginals epsilon divergence unbalanced_solver init_pi tol log",
    knows="max_iter init_duals max_iter_ot tol_ot verbose",
    since=_V095,
)
_forward = partial(Seam, needs="self Xs batch_size", knows="ys Xt yt", returns="targets")
_backward = partial(Seam, needs="self Xt batch_size", knows="Xs ys yt", returns="sources")


def _family(dispatchers: list[Seam], algorithms: list[Seam]) -> list[Seam]:
    """Functions that take a ``method``, and those to which they hand their calls."""
    paths = tuple(seam.path for seam in algorithms)
    return [
        *(replace(x, needs=f"{x.needs} method **", passes_on_to=paths) for x in dispatchers),
        *algorithms,
    ]


def _barycenters(row: Callable[..., Seam], module: str, name: str) -> list[Seam]:
    """The family of ``name``, ``_name`` and ``_name_log``."""
    inner = f"ot.bregman.{module}:_{name}"
    return _family(
        [row(f"ot.bregman:{name}")], [row(inner), row(f"{inner}_log", algorithm="sinkhorn_log")]
    )


SEAMS = (
    *_family(
        [
            _sinkhorn("ot.bregman:sinkhorn", hook=dispatch_sinkhorn),
            _sinkhorn("ot.bregman:sinkhorn2", hook=dispatch_sinkhorn, returns="loss"),
        ],
        [
            _sinkhorn("ot.bregman:sinkhorn_knopp"),
            _sinkhorn("ot.bregman:sinkhorn_log", algorithm="sinkhorn_log"),
            _sinkhorn("ot.bregman:sinkhorn_stabilized", algorithm="sinkhorn_stabilized"),
            _sinkhorn("ot.bregman:sinkhorn_epsilon_scaling", algorithm="sinkhorn_epsilon_scaling"),
        ],
    ),
    _empirical("ot.bregman:empirical_sinkhorn"),
    _empirical("ot.bregman:empirical_sinkhorn2", returns="loss"),
    *_family(
        [
            _unbalanced("ot.unbalanced:sinkhorn_unbalanced", knows="c returnCost tau"),
            _unbalanced(
                "ot.unbalanced:sinkhorn_unbalanced2", knows="c returnCost tau", returns="loss"
            ),
        ],
        [
            _unbalanced("ot.unbalanced:sinkhorn_knopp_unbalanced"),
            _unbalanced("ot.unbalanced:sinkhorn_stabilized_unbalanced"),
            _unbalanced(
                "ot.unbalanced._sinkhorn:sinkhorn_unbalanced_translation_invariant", since=_V095
            ),
        ],
    ),
    _mm("ot.unbalanced:mm_unbalanced"),
    _mm("ot.unbalanced:mm_unbalanced2", returns="loss"),
    _in_use(
        "ot.unbalanced:lbfgsb_unbalanced",
        majorised.lbfgsb,
        needs="a b M reg reg_m c reg_div regm_div log",
        knows="G0 numItermax stopThr method verbose",
        since=_V095,
    ),
    _fused_unbalanced("ot.gromov:fused_unbalanced_gromov_wasserstein"),
    _fused_unbalanced("ot.gromov:fused_unbalanced_gromov_wasserstein2", returns="loss"),
    Seam("ot.da:UnbalancedSinkhornTransport.fit", fit_unbalanced_transport, needs="self"),
    *_family(
        [_histogram("ot.bregman:barycenter")],
        [
            _histogram("ot.bregman:barycenter_sinkhorn"),
            _histogram("ot.bregman._barycenter:barycenter_stabilized"),
            _histogram("ot.bregman._barycenter:_barycenter_sinkhorn_log", algorithm="sinkhorn_log"),
        ],
    ),
    *_barycenters(partial(_histogram, debiased=True), "_barycenter", "barycenter_debiased"),
    *_barycenters(_image, "_convolutional", "convolutional_barycenter2d"),
    *_barycenters(
        partial(_image, debiased=True), "_convolutional", "convolutional_barycenter2d_debiased"
    ),
    _exact("ot:emd", emd, needs="a b M log"),
    _exact("ot:emd2", emd, needs="a b M log", returns="loss", shortcut=usual_emd2),
    _traceable(
        "ot:dist",
        dist,
        needs="x1 x2 metric",
        knows="p w backend nx use_tensor",
        shortcut=usual_dist,
        is_helper=True,
    ),
    _exact("ot:emd2_lazy", emd, needs="X_a X_b", returns="loss", since=_V097),
    _traceable(
        "ot:wasserstein_1d",
        sliced.wasserstein_1d,
        needs="u_values v_values u_weights v_weights p require_sort",
        knows="return_plans",
    ),
    _emd_1d("ot:emd_1d"),
    _emd_1d("ot:emd2_1d", returns="loss"),
    _sliced("ot:sliced_wasserstein_distance", returns="loss"),
    _sliced("ot:max_sliced_wasserstein_distance", returns="largest"),
    Seam("ot:solve", solve, needs=f"M {_SOLVE}", knows=_SOLVE_TOO),
    Seam(
        "ot:solve_sample",
        solve_sample,
        needs=f"X_a X_b metric lazy {_SOLVE}",
        knows=f"{_SOLVE_TOO} {_SAMPLE_TOO}",
    ),
    Seam(
        "ot:solve_batch",
        solve_batch,
        needs=f"M {_BATCH}",
        knows="inner_iter inner_reg",
        since=_V096,
    ),
    Seam("ot:solve_sample_batch", solve_sample_batch, needs=_BATCH, since=_V096),
    Seam(
        "ot:solve_bary_sample",
        solve_bary_sample,
        needs="method metric reg max_iter_bary tol_bary",
        since=_V097,
    ),
    Seam("ot:solve_gromov", solve_gromov, needs="method"),
    _gromov("ot.gromov:gromov_wasserstein"),
    _gromov("ot.gromov:gromov_wasserstein2", returns="loss"),
    _gromov("ot.gromov:fused_gromov_wasserstein"),
    _gromov("ot.gromov:fused_gromov_wasserstein2", returns="loss"),
    _entropic_gromov("ot.gromov:entropic_gromov_wasserstein"),
    _entropic_gromov("ot.gromov:entropic_fused_gromov_wasserstein"),
    _in_use("ot.gromov:tensor_product", tensor_product, needs="constC hC1 hC2 T", is_helper=True),
    _in_use(
        "ot.gromov:solve_gromov_linesearch",
        line_search,
        needs="G deltaG cost_G C1 C2 M reg alpha_min alpha_max",
        knows="nx symmetric",
        is_helper=True,
    ),
    _partial("ot.partial:entropic_partial_wasserstein"),
    _partial(
        "ot.partial:entropic_partial_wasserstein_logscale", algorithm="sinkhorn_log", since=_V097
    ),
    _exact("ot.partial:partial_wasserstein", exact_partial, needs="M m nb_dummies log"),
    _exact("ot.optim:partial_cg", partial_gromov.partial_cg, needs="a a_extended", since=_V095),
    _exact("ot.gromov:partial_gromov_wasserstein", partial_gromov.by_descent, since=_V095),
    _exact("ot.gromov:partial_fused_gromov_wasserstein", partial_gromov.by_descent, since=_V096),
    _exact(
        "ot.partial:partial_gromov_wasserstein",
        partial_gromov.by_its_own_loop,
        needs="nb_dummies G0 numItermax tol",
    ),
    _entropic_partial_gromov("ot.partial:entropic_partial_gromov_wasserstein"),
    _entropic_partial_gromov("ot.gromov:entropic_partial_gromov_wasserstein", since=_V095),
    _entropic_partial_gromov("ot.gromov:entropic_partial_fused_gromov_wasserstein", since=_V096),
    Seam(
        "ot.coot:co_optimal_transport",
        coot,
        needs="method_sinkhorn epsilon nits_bcd tol_bcd early_stopping_tol log",
    ),
    _forward("ot.da:BaseTransport.transform", by_nearest_points),
    _backward("ot.da:BaseTransport.inverse_transform", by_nearest_points),
    Seam("ot.da:SinkhornTransport.fit", fit_transport, needs="self"),
    _forward("ot.da:SinkhornTransport.transform", by_potentials),
    _backward("ot.da:SinkhornTransport.inverse_transform", by_potentials),
)
