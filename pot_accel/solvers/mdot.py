"""Mirror descent for optimal transport: Kemertas, Jepson and Farahmand, algorithm 1.

Its outer loop is the annealing that every method shares (their lemma 3.3). What is left here is
the paper's stopping rule for the early stages, and the choice of the projection.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from .. import checks
from ..kernels.kernel import Kernel, Point
from .base import Context, Method
from .ncg import Ncg
from .registry import lookup, methods
from .sinkhorn import Sinkhorn


@dataclass(frozen=True, kw_only=True)
class MdotPncg(Method):
    """Mirror descent, with each projection by preconditioned nonlinear conjugate gradients.

    Parameters
    ----------
    projection : str, default "pncg"
        ``"pncg"``, the unpreconditioned ``"ncg"``, ``"sinkhorn"``, or a registered method.
    semi_dual : bool, default True
        Keep the rows balanced and search over the columns alone, which halves the iterations of
        the first two. False searches over both, as the paper does.
    """

    projection: str = "pncg"
    semi_dual: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("projection", self.projection, ("pncg", "ncg", "sinkhorn", *methods()))
        checks.flag("semi_dual", self.semi_dual)

    def iterate(self, kernel: Kernel, point: Point, context: Context) -> Iterator[Point]:
        projection: Method
        if self.projection in ("pncg", "ncg"):
            projection = Ncg(preconditioned=self.projection == "pncg", semi_dual=self.semi_dual)
        else:
            projection = Sinkhorn() if self.projection == "sinkhorn" else lookup(self.projection)()
        context.log["projection"] = self.projection
        return projection.iterate(kernel, point, context)
