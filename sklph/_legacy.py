"""The import paths that stored pickles name, for modules that have moved since."""

import sys
from importlib import import_module

MOVED = {
    "sklph._fitting.observations": "sklph._data.layout",
    "sklph._fitting.summary": "sklph._data.summary",
    "sklph.distributions._cf1": "sklph.distributions._phase_type",
}


def register() -> None:
    """Python looks a module up again after importing its package, so an entry is all it takes."""
    for old, new in MOVED.items():
        sys.modules[old] = import_module(new)
