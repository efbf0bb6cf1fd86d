"""The only code that knows POT's entry points, keyword spellings and log keys."""

from .switch import disable, enable, install, uninstall, use

__all__ = ["disable", "enable", "install", "uninstall", "use"]
