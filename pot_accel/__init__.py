"""Fast, verified entropic optimal transport for POT. Importing it registers the methods."""

from .api import solve
