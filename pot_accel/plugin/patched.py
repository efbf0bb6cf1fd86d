"""The module in which pickle looks for POT's patched functions. It must define no other name.

Unpickling one imports this module, and so patches POT in that process too.
"""


def __getattr__(name: str) -> object:
    from .table import SEAMS

    for seam in SEAMS:
        if seam.path.endswith(f":{name}"):
            return seam.function()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
