"""A small cloud is solved as its matrix, by the thin ways, and only its result is lazy."""

import math
from functools import partial

import numpy as np

from ..arrays.blocks import ALL
from ..arrays.kind import ArrayKind
from ..arrays.ops import HOST
from ..costs.cloud import TILE_ENTRY_BYTES, CloudCost
from ..engine.settings import Settings
from ..geometry import PointCloud
from ..inputs.costs import cloud_cost
from ..inputs.weights import Marginal
from ..kernels.storage import Potentials
from ..plans.lazy import LazyPlan
from ..result import Result
from . import direct, small
from .inputs import Inputs, plain_weights

_MOST_PAIRS = 2**18
_LIGHTEST = 1e-100  # The engine takes lighter points out, or raises their weights.
_EXPONENT_ROUNDINGS = 64  # A plan that is rebuilt from its potentials is off by fewer.


def suits(cloud: PointCloud, inputs: Inputs, settings: Settings) -> bool:
    pairs = math.prod(next(iter(getattr(x, "shape", ())), math.inf) for x in (inputs.X, inputs.Y))
    return (
        pairs <= min(_MOST_PAIRS, (settings.max_memory or cloud.max_memory) / TILE_ENTRY_BYTES)
        and inputs.formulation.is_balanced
        and not (callable(cloud.metric) or cloud.client or settings.client or settings.is_watched)
    )


def solve_exactly(
    cloud: PointCloud, inputs: Inputs, kind: ArrayKind, name: str, settings: Settings
) -> Result | None:
    """As `direct.solve`."""
    M = _cost(cloud, inputs, kind, settings).whole()
    return direct.solve(inputs._replace(M=M), kind, name, settings, is_sparse=True)


def solve(
    cloud: PointCloud, inputs: Inputs, request: small.Request, kind: ArrayKind
) -> Result | None:
    """As `small.solve`."""
    cost = _cost(cloud, inputs, kind, request.settings)
    weights = plain_weights(inputs, cost.shape, None)
    if weights is None or not all(w.min() > _LIGHTEST for w in weights):
        return None
    M = cost.block(ALL, ALL)
    if _EXPONENT_ROUNDINGS * HOST.eps * M.max() > request.reg * request.settings.tol:
        return None
    as_lazy = partial(_lazy_plan, cost, weights, request.reg)
    return small.solve(inputs._replace(M=M), request, kind, as_lazy)


def _cost(cloud: PointCloud, inputs: Inputs, kind: ArrayKind, settings: Settings) -> CloudCost:
    limit = settings.max_memory or cloud.max_memory
    return cloud_cost(PointCloud(inputs.X, inputs.Y, cloud.metric), kind, limit)


def _lazy_plan(
    cost: CloudCost,
    weights: tuple[np.ndarray, np.ndarray],
    reg: float,
    plan: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    mass: float,
) -> LazyPlan:
    a, b = (Marginal.of(w[0] / w.sum(), None, HOST) for w in weights)
    potentials = Potentials(f - math.log(mass), g.copy(), np.zeros(len(f)), np.zeros(len(g)))
    marginals = plan.sum(1), plan.sum(0)
    return LazyPlan(cost.released(), a, b, mass, 1 / reg, potentials, None, marginals)
