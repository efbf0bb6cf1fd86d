"""The methods, one file each, and the pieces that they share."""

from .auto import Auto
from .greedy import GreedyStochastic
from .mdot import MdotPncg
from .newton import Newton
from .registry import register
from .rna import Rna
from .sor import Sor

register("auto", Auto)
register("sor", Sor)
register("rna", Rna)
register("newton", Newton)
register("greedy_stochastic", GreedyStochastic)
register("mdot_pncg", MdotPncg)
