"""The mathematics: one file for each problem, in operations that both torch and JAX have."""

from ...problems.formulations import Balanced, Formulation, Partial, Unbalanced
from .balanced import BalancedDerivatives
from .common import Derivatives
from .partial import PartialDerivatives
from .unbalanced import UnbalancedDerivatives

RULES: dict[type[Formulation], type[Derivatives]] = {
    Balanced: BalancedDerivatives,
    Unbalanced: UnbalancedDerivatives,
    Partial: PartialDerivatives,
}
