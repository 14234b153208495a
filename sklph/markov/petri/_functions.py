"""Calls the user's functions of the marking: on whole columns if they can take them."""

import dis
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..._typing import Array
from .._counts import Column, Count, plain


class _Marking(Mapping[str, Any]):
    """Tokens by place: columns over many markings, or the numbers of one. Notes what is read."""

    def __init__(self, rows: Mapping[str, int], tokens: Array, which: Any, read: set[int]) -> None:
        self._rows, self._tokens, self._which, self._read = rows, tokens, which, read

    def __getitem__(self, place: str) -> Any:
        self._read.add(self._rows[place])
        counts = self._tokens[self._rows[place]][self._which]
        return counts.astype(np.int64).view(Column) if counts.ndim else Count(counts)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def evaluate(
    function: Callable[..., Any],
    places: Mapping[str, Any],
    tokens: Array,
    name: str,
    markings: Array | None = None,
) -> Array:
    """The function's value for each column of `tokens`, or for those listed in `markings`.

    `name` says whose function it is.
    """
    rows = {place: row for row, place in enumerate(places)}
    markings = np.arange(tokens.shape[1]) if markings is None else markings
    read: set[int] = set()

    def call(which: Any) -> Any:
        return plain(function(_Marking(rows, tokens, which, read)))

    with np.errstate(all="ignore"):
        if (values := _on_columns(call, markings, read)) is not None:
            return values
        # Markings that agree in the places that the function reads need only one call.
        while True:
            known = sorted(read)
            firsts, kinds = _distinct(tokens[known][:, markings])
            try:
                results = [call(marking) for marking in markings[firsts]]
            except KeyError as error:
                raise ValueError(f"{name} asks for the unknown place {error}.") from error
            if len(read) == len(known) or len(firsts) == len(markings):
                break
    if any(result is None or np.ndim(result) for result in results):
        raise ValueError(f"{name} must give one number for a marking; got {results[0]!r}.")
    return np.array(results)[kinds]


def holds(
    condition: Callable[..., Any],
    places: Mapping[str, Any],
    tokens: Array,
    name: str,
    markings: Array | None = None,
) -> Array:
    """As `evaluate`, for a condition."""
    values = evaluate(condition, places, tokens, name, markings)
    if values.dtype.kind == "i" and (values < 0).any() and _inverts(condition):
        raise ValueError(
            f"{name} gives {values.min()}: `~` was applied to a plain Python condition or to a "
            "number. Use `not`, or compare the number with 0."
        )
    return values.astype(bool)


def _on_columns(call: Callable[[Any], Any], markings: Array, read: set[int]) -> Array | None:
    """None if the function cannot take columns, or mixes their markings, as `np.sum` would."""
    try:
        values = np.asarray(call(markings))
    except Exception:  # It uses `if`, `and` or `min`; any real fault will show again.
        return None
    if values.shape != markings.shape:
        return None if read or values.ndim else np.broadcast_to(values, len(markings))
    for k in range(len(markings) - 1, 0, -max(len(markings) // 3, 100)):
        with suppress(Exception):  # It may take nothing but columns.
            alone = call(markings[k])
            if alone != values[k] and not abs(float(alone - values[k])) <= 1e-12 * abs(alone):
                return None
    return values


def _inverts(function: Callable[..., Any]) -> bool:
    code = getattr(function, "__code__", None)
    return code is not None and any(i.opname == "UNARY_INVERT" for i in dis.get_instructions(code))


def _distinct(tokens: Array) -> tuple[Array, Array]:
    """One column of each kind, and each column's kind."""
    firsts, kinds = np.arange(min(tokens.shape[1], 1)), np.zeros(tokens.shape[1], dtype=np.int64)
    for row in tokens if tokens.shape[1] > 1 else ():
        combined = kinds * (int(row.max()) + 1) + row
        _, firsts, kinds = np.unique(combined, return_index=True, return_inverse=True)
    return firsts, kinds
