"""Numbers of tokens as users' functions get them: one at a time, or as columns.

Python and NumPy disagree on much, so both forms follow one set of rules. Integers never overflow.
Conditions count as 0 and 1 in sums, and `~` negates them. Division by zero gives inf or NaN.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._typing import Array

_COUNTING = {np.add, np.subtract, np.negative, np.positive}
_GROWING: dict[Any, Any] = {
    np.add: np.add,
    np.subtract: np.subtract,
    np.multiply: np.multiply,
    np.square: np.square,
    np.power: np.power,
    np.left_shift: lambda x, shift: x * 2.0**shift,
}
_BY_ELEMENT = {np.where, np.clip, np.select, np.round, np.isin, np.zeros_like, np.ones_like}
_BINARY = "add sub mul truediv floordiv mod pow lshift rshift and or xor"
_UNARY: dict[str, Any] = {"neg": operator.neg, "abs": abs, "round": round}
_SAFE = 2**31  # No sum or product of two such numbers overflows.


def wrapped(value: Any, escapes: list[str] | None = None) -> Any:
    if kind := _WRAPPERS.get(type(value)):
        return kind(value)
    if isinstance(value, np.ndarray) and value.ndim:
        return value if escapes is None else Column(value, escapes)
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biuf":
        return wrapped(value.item())
    return tuple(wrapped(each, escapes) for each in value) if type(value) is tuple else value


def plain(value: Any) -> Any:
    if kind := _PLAIN.get(type(value)):
        return kind(value)
    if isinstance(value, Column):
        return value.values
    return value[()] if isinstance(value, np.ndarray) else value


def _applied(self: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    values, escapes = [plain(value) for value in inputs], getattr(self, "escapes", None)
    if isinstance(options.get("out", [None])[0], Column):  # as in `x += 1`, which gets a new one
        del options["out"]
    if escapes is not None and (method != "__call__" or ufunc.signature):
        escapes.append(ufunc.__name__)
    if method == "__call__" and not options and (ufunc in _COUNTING or ufunc in _GROWING):
        arrays = [np.asarray(value) for value in values]
        if ufunc in _COUNTING:
            values = arrays = [a.astype(np.int64) if a.dtype == bool else a for a in arrays]
        if all(a.dtype.kind in "biu" for a in arrays) and _may_overflow(ufunc, arrays):
            if any(a.ndim for a in arrays):
                raise OverflowError("Single markings have integers of any size.")
            values = [a.astype(object) for a in arrays]
    return wrapped(getattr(ufunc, method)(*values, **options), escapes)


def _may_overflow(ufunc: Any, arrays: list[Any]) -> bool:
    is_mild = ufunc not in (np.power, np.left_shift)
    if ufunc not in _GROWING or (is_mild and all(np.abs(a).max(initial=0) < _SAFE for a in arrays)):
        return False
    with np.errstate(all="ignore"):
        sizes = np.abs(_GROWING[ufunc](*(a.astype(float) for a in arrays)))
    return bool(sizes.max() >= 2.0**62) or (ufunc is np.power and bool((arrays[1] < 0).any()))


class Column(NDArrayOperatorsMixin):
    """A number for each of many markings. Whatever might mix them is noted in `escapes`."""

    def __init__(self, values: Array, escapes: list[str]) -> None:
        self.values, self.escapes = values, escapes

    __array_ufunc__ = _applied

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in _BY_ELEMENT:
            self.escapes.append(function.__name__)
        return wrapped(
            function(*_bare(args), **{k: _bare(v) for k, v in kwargs.items()}), self.escapes
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        self.escapes.append("array")
        return np.array(self.values, dtype)

    def __bool__(self) -> bool:
        raise TypeError("A column is neither true nor false.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self.escapes.append(name)
        return getattr(self.values, name)

    def __len__(self) -> int:
        return len(self.__array__())

    def astype(self, dtype: Any) -> "Column":
        return Column(self.values.astype(dtype), self.escapes)


def _bare(value: Any) -> Any:
    return type(value)(map(_bare, value)) if type(value) in (list, tuple) else plain(value)


class _Single:
    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return wrapped(function(*_bare(args), **{k: _bare(v) for k, v in kwargs.items()}))

    __array_ufunc__ = _applied

    def astype(self, dtype: Any) -> Any:
        return wrapped(np.asarray(plain(self)).astype(dtype))


class Count(_Single, int):
    pass


class Truth(Count):
    def __invert__(self) -> "Truth":
        return Truth(not self)


class Amount(_Single, float):
    pass


_WRAPPERS: dict[type, type] = {bool: Truth, int: Count, float: Amount}
_PLAIN = {wrapper: kind for kind, wrapper in _WRAPPERS.items()}


def _binary(operation: Callable[[Any, Any], Any], *, is_reflected: bool = False) -> Any:
    def method(self: Any, other: Any) -> Any:
        if isinstance(other, Column):
            return NotImplemented
        own, other = plain(self), other.item() if isinstance(other, np.generic) else plain(other)
        a, b = (other, own) if is_reflected else (own, other)
        if operation is operator.mul and type(a) is type(b) is bool:
            return Truth(a and b)
        try:
            result = operation(a, b)
        except (ZeroDivisionError, OverflowError):
            with np.errstate(all="ignore"):
                result = operation(np.asarray(a, float if operation is operator.pow else None), b)
        return wrapped(np.nan if type(result) is complex else result)

    return method


def _unary(operation: Callable[..., Any]) -> Any:
    return lambda self, *rest: wrapped(operation(plain(self), *rest))


for _kind in (Count, Amount):
    for _name in _BINARY.split():
        _operation = getattr(operator, f"__{_name}__")
        setattr(_kind, f"__{_name}__", _binary(_operation))
        setattr(_kind, f"__r{_name}__", _binary(_operation, is_reflected=True))
    for _name in ["lt", "le", "gt", "ge", "eq", "ne"]:
        setattr(_kind, f"__{_name}__", _binary(getattr(operator, _name)))
    for _name, _operation in _UNARY.items():
        setattr(_kind, f"__{_name}__", _unary(_operation))
