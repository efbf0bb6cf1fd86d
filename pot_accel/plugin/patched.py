"""The module in which earlier pickles look for POT's patched functions.

It must define no other name.
"""


def __getattr__(name: str) -> object:
    from .table import SEAMS

    for seam in SEAMS:
        if seam.path.endswith(f":{name}"):
            return seam.function()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
