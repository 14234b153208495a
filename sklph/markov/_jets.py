"""Quantities together with their derivatives.

A *key* names a derivative: () is the value, ("a",) the derivative by a, and ("a", "s") a second
one, with the names in order. A *jet* maps keys to values, and leaves out those that are zero.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import combinations, combinations_with_replacement
from typing import Any, TypeAlias

Key: TypeAlias = tuple[str, ...]
Jet: TypeAlias = dict[Key, Any]


def keys_up_to(order: int, names: Iterable[str]) -> list[Key]:
    """Every key of at most this order. Each comes after the ones that it builds on."""
    return [k for r in range(order + 1) for k in combinations_with_replacement(sorted(names), r)]


def splits(key: Key) -> Iterator[tuple[Key, Key]]:
    """The terms of the product rule: which derivative each of two factors takes."""
    for size in range(len(key) + 1):
        for chosen in combinations(range(len(key)), size):
            yield (
                tuple(key[i] for i in chosen),
                tuple(name for i, name in enumerate(key) if i not in chosen),
            )


def product_term(
    left: Mapping[Key, Any],
    right: Mapping[Key, Any],
    key: Key,
    multiply: Callable[[Any, Any], Any] = operator.matmul,
) -> Any:
    """One derivative of a product; the number 0 if all its terms are zero."""
    return sum(multiply(left[a], right[b]) for a, b in splits(key) if a in left and b in right)


def product(
    left: Jet,
    right: Jet,
    keys: Iterable[Key],
    multiply: Callable[[Any, Any], Any] = operator.matmul,
) -> Jet:
    terms = {key: product_term(left, right, key, multiply) for key in keys}
    return {key: term for key, term in terms.items() if not isinstance(term, int)}


def add(left: Jet, right: Jet) -> Jet:
    return {key: left.get(key, 0) + right.get(key, 0) for key in left | right}
