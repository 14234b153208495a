"""A net as plain data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._typing import Array
from ._delays import Delay


@dataclass(frozen=True)
class Transition:
    name: str
    inputs: Mapping[str, int]
    outputs: Mapping[str, int]
    inhibitors: Mapping[str, int]
    guard: Callable[..., Any] | None
    rate: Any = 0  # or an immediate one's weight: a number, an expression or a function
    priority: int | None = None  # of an immediate transition
    delay: Delay | None = None  # of a transition with a clock
    policy: str = "prd"

    @property
    def rate_name(self) -> str:
        return f"The {'rate' if self.priority is None else 'weight'} of {self.name!r}"


@dataclass(frozen=True)
class Definition:
    places: Mapping[str, int]  # with their initial tokens
    transitions: tuple[Transition, ...]

    @cached_property
    def clocks(self) -> Array:
        """The numbers of the transitions with a clock. Bit c of a mask stands for clocks[c]."""
        return np.flatnonzero([t.delay is not None for t in self.transitions]).astype(np.int64)

    @cached_property
    def clock_bits(self) -> Array:
        """For each transition, its clock's bit, or 0."""
        bits = np.zeros(len(self.transitions), dtype=np.int64)
        bits[self.clocks] = 1 << np.arange(len(self.clocks))
        return bits

    @property
    def bits(self) -> Array:
        """For each clock, its bit."""
        return self.clock_bits[self.clocks]

    @property
    def delays(self) -> dict[str, Delay]:
        return {t.name: t.delay for t in self.transitions if t.delay is not None}

    def mask_of(self, policy: str) -> int:
        return int(self.clock_bits[[t.policy == policy for t in self.transitions]].sum())

    def names_in(self, mask: int) -> str:
        return listed(
            [t.name for t, bit in zip(self.transitions, self.clock_bits, strict=True) if bit & mask]
        )

    def number_of(self, name: str) -> int:
        names = [t.name for t in self.transitions]
        if name not in names:
            raise ValueError(f"There is no transition {name!r}; the net has {listed(names)}.")
        return names.index(name)

    def arc_matrix(self, kind: str, default: int = 0) -> Array:
        """The multiplicities of one kind of arc, by transition and place."""
        rows = [[getattr(t, kind).get(p, default) for p in self.places] for t in self.transitions]
        return np.array(rows, dtype=np.int64).reshape(len(rows), len(self.places))

    def describe(self, tokens: Array) -> str:
        """One marking, by the places that are not empty."""
        return str({place: int(k) for place, k in zip(self.places, tokens, strict=True) if k})

    def refuse_policies(self, method: str, policies: tuple[str, ...]) -> None:
        for policy in policies:
            if mask := self.mask_of(policy):
                others = "'simulation'" if self.mask_of("pri") else "'phase_type' or 'simulation'"
                raise ValueError(
                    f"method={method!r} cannot solve the policy {policy!r} of "
                    f"{self.names_in(mask)}. Use method={others}."
                )


def listed(names: list[str]) -> str:
    *most, last = map(repr, names or [""])
    return f"{', '.join(most)} and {last}" if most else last
