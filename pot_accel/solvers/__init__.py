"""The methods of the five papers, and the choice between them."""

from ..engine.registry import register
from .auto import Auto
from .greedy import GreedyStochastic
from .mdot import MdotPncg
from .newton import Newton
from .rna import Rna
from .sor import Sor

register("auto", Auto)
register("sor", Sor)
register("rna", Rna)
register("newton", Newton)
register("greedy_stochastic", GreedyStochastic)
register("mdot_pncg", MdotPncg)
