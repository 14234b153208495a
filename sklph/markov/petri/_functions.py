"""Calls the user's functions of the marking: on whole columns if they can take them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._typing import Array


class _Marking(Mapping[str, Any]):
    """Tokens by place: arrays over many markings, or the numbers of one. Notes what is read."""

    def __init__(self, rows: Mapping[str, int], tokens: Array, read: set[int]) -> None:
        self._rows, self._tokens, self._read = rows, tokens, read

    def __getitem__(self, place: str) -> Any:
        self._read.add(self._rows[place])
        counts = self._tokens[self._rows[place]]
        return counts.astype(np.int64) if counts.ndim else int(counts)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def evaluate(
    function: Callable[..., Any], places: Mapping[str, Any], tokens: Array, name: str
) -> Array:
    """The function's value for each column of `tokens`. `name` says whose function it is."""
    rows, size = {place: row for row, place in enumerate(places)}, tokens.shape[1]
    read: set[int] = set()
    if size > 1:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(_Marking(rows, tokens, read)))
        except Exception:  # It uses `if`, `and` or `min`; any real fault will show again below.
            pass
        else:
            # One number from whole columns is a reduction that was meant for a single marking.
            if values.shape == (size,) or not (read or values.ndim):
                return np.broadcast_to(values, size)

    # Markings that agree in the places that the function reads need only one call.
    while True:
        known = sorted(read)
        firsts, kinds = _distinct(tokens[known])
        try:
            results = [function(_Marking(rows, tokens[:, i], read)) for i in firsts]
        except KeyError as error:
            raise ValueError(f"{name} asks for the unknown place {error}.") from error
        if len(read) == len(known) or len(firsts) == size:
            break
    if any(result is None or np.ndim(result) for result in results):
        raise ValueError(f"{name} must give one number for a marking; got {results[0]!r}.")
    return np.array(results)[kinds]


def _distinct(tokens: Array) -> tuple[Array, Array]:
    """One column of each kind, and each column's kind."""
    firsts, kinds = np.arange(min(tokens.shape[1], 1)), np.zeros(tokens.shape[1], dtype=np.int64)
    for row in tokens if tokens.shape[1] > 1 else ():
        combined = kinds * (int(row.max()) + 1) + row
        _, firsts, kinds = np.unique(combined, return_index=True, return_inverse=True)
    return firsts, kinds
