"""The only code that knows POT's entry points, keyword spellings and log keys."""

from .routing import use, use_everywhere
from .table import install, uninstall

__all__ = ["install", "uninstall", "use", "use_everywhere"]
