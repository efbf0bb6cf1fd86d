"""Results that a program written for POT can store, and open where only POT is installed."""

import copy
from typing import Any

from ot.utils import OTResult

from ..result import Result


class PortableResult(Result):
    """A result with a dense plan in NumPy, which is pickled as POT's own class."""

    def __reduce__(self) -> tuple[Any, ...]:
        fields = ("potentials", "value", "value_linear", "plan", "log", "status")
        pots = vars(OTResult(**{name: getattr(self, name) for name in fields}))
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return OTResult, (), public | pots

    def __deepcopy__(self, memo: dict[int, Any]) -> Result:
        copied = object.__new__(PortableResult)
        copied.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return copied


def portable(result: Result) -> Result:
    """The result, made portable where POT's own could be pickled."""
    if result._lazy is None and result._kind.name == "numpy":
        result.__class__ = PortableResult
    return result
