"""The numerics of each representation. The public classes check arguments, and ask these."""

from .base import Backend, Phases
from .chain import ChainBackend
from .dense import DenseBackend
from .erlang import ErlangBackend

__all__ = ["Backend", "ChainBackend", "DenseBackend", "ErlangBackend", "Phases"]
