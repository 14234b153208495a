"""Vectors of rates, rewards or probabilities that depend on named parameters."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from .._checks import as_numbers
from .._typing import Array
from ._jets import Jet, Key


def is_symbolic(value: Any) -> bool:
    """SymPy is optional, and nobody can hold an expression without having imported it."""
    return "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Expr)


def check_params(params: Mapping[Any, Any] | None) -> dict[str, float]:
    checked = {}
    for name, value in ({} if params is None else params).items():
        number = as_numbers(value, f"Parameter {str(name)!r}")
        if number.ndim or not np.isfinite(number):
            raise ValueError(f"Parameter {str(name)!r} must be a finite number; got {value!r}.")
        checked[str(name)] = float(number)
    return checked


@dataclass(frozen=True)
class Parametric:
    """Entry i is coefficients[i] * expressions[groups[i]], so symbolic work is done once for all
    the entries that share an expression. Expression 0 is the number 1.
    """

    coefficients: Array
    groups: Array | None = None  # None if all entries are plain numbers
    expressions: tuple[Any, ...] = (1,)
    given: Jet = field(default_factory=dict)  # derivatives that came as numbers
    _derivatives: dict[Key, list[Any]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, values: Any, name: str) -> "Parametric":
        """From a vector of numbers and SymPy expressions."""
        if isinstance(values, np.ndarray) and values.dtype != object:
            return cls(as_numbers(values, name))
        coefficients, groups = np.empty(len(values)), np.zeros(len(values), dtype=np.int32)
        numbers: dict[Any, int] = {1: 0}
        for i, value in enumerate(values):
            if is_symbolic(value) and value.free_symbols:
                coefficient, rest = value.as_coeff_Mul()
                coefficients[i], groups[i] = coefficient, numbers.setdefault(rest, len(numbers))
            elif isinstance(value, Real | np.bool_) or (is_symbolic(value) and value.is_real):
                coefficients[i] = value
            else:
                raise ValueError(
                    f"{name} must be numbers or SymPy expressions, but one is {value!r}."
                    + " Text is never evaluated: use sympy.symbols." * isinstance(value, str)
                )
        if len(numbers) == 1:
            return cls(coefficients)
        return cls(coefficients, groups, (1, *map(_by_name, list(numbers)[1:])))

    @classmethod
    def joined(cls, parts: Sequence["Parametric"]) -> "Parametric":
        coefficients = np.concatenate([np.empty(0), *(part.coefficients for part in parts)])
        if all(part.groups is None for part in parts):
            return cls(coefficients)
        numbers: dict[Any, int] = {1: 0}
        groups = []
        for part in parts:
            renamed = np.array([numbers.setdefault(e, len(numbers)) for e in part.expressions])
            own = np.zeros(len(part.coefficients), int) if part.groups is None else part.groups
            groups.append(renamed.astype(np.int32)[own])
        return cls(coefficients, np.concatenate(groups), tuple(numbers))

    def take(self, indices: Array, factors: Array | float = 1) -> "Parametric":
        """The entries that an index array or a mask selects, times `factors`."""
        groups = None if self.groups is None else self.groups[indices]
        given = {key: values[indices] * factors for key, values in self.given.items()}
        coefficients = self.coefficients[indices]
        coefficients *= factors
        return Parametric(coefficients, groups, self.expressions, given)

    def at(self, params: Mapping[str, float]) -> Array:
        return self.jet(params, [()])[()]

    def jet(self, params: Mapping[str, float], keys: Iterable[Key]) -> Jet:
        if self.groups is None:
            known = {(): self.coefficients} | self.given
            return {key: known[key] for key in keys if key in known}
        jet = {}
        for key in keys:
            values = np.array([_evaluate(e, params) for e in self._differentiated(key)])
            if not key or values.any():
                jet[key] = self.coefficients * values[self.groups]
            if key and not np.isfinite(values).all():
                culprit = self.expressions[np.argmin(np.isfinite(values))]
                raise ValueError(f"{culprit} has no finite derivative by {key} at {dict(params)}.")
        return jet

    def _differentiated(self, key: Key) -> Sequence[Any]:
        if not key:
            return self.expressions
        if key not in self._derivatives:
            symbol = sys.modules["sympy"].Symbol(key[-1], real=True)
            self._derivatives[key] = [
                e.diff(symbol) if is_symbolic(e) and symbol in e.free_symbols else 0
                for e in self._differentiated(key[:-1])
            ]
        return self._derivatives[key]


def _by_name(expression: Any) -> Any:
    """Symbols of the same name are the same parameter, whatever was assumed of them."""
    symbol = sys.modules["sympy"].Symbol
    return expression.xreplace({s: symbol(s.name, real=True) for s in expression.free_symbols})


def _evaluate(expression: Any, params: Mapping[str, float]) -> float:
    if not is_symbolic(expression):
        return expression
    symbols = expression.free_symbols
    missing = sorted(symbol.name for symbol in symbols if symbol.name not in params)
    if missing:
        raise ValueError(
            f"The parameter {missing[0]!r} in {expression} has no value. Give it in params."
        )
    number = sys.modules["sympy"].Float
    try:
        return float(expression.xreplace({s: number(params[s.name]) for s in symbols}))
    except (TypeError, ZeroDivisionError):  # complex, or infinite
        return np.nan
