"""Finds the markings of a net, a batch at a time."""

from typing import NamedTuple, NoReturn

import numpy as np

from ..._kernels.nets.firing import FiringRule
from ..._kernels.nets.markings import Markings
from ..._typing import Array
from .._parametric import Parametric, is_symbolic
from ._definition import Definition, listed
from ._functions import evaluate

_BATCH = 2**21  # markings times transitions
_THIN = 50  # a graph is thin after this many batches in a row of fewer markings than this


class Batch(NamedTuple):
    """Consecutive markings and the arcs that leave them."""

    degrees: Array
    vanishing: Array
    running: Array  # by marking and clock: is it enabled?
    targets: Array
    transitions: Array

    @classmethod
    def joined(cls, batches: list["Batch"]) -> "Batch":
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    @property
    def sources(self) -> Array:
        return np.repeat(np.arange(len(self.degrees), dtype=np.int32), self.degrees)


class Explorer:
    def __init__(self, net: Definition, max_states: int) -> None:
        self.net, self.max_states = net, max_states
        self.markings = Markings(np.array(list(net.places.values()), dtype=np.int64))
        self._least = net.arc_matrix("inputs")
        self._below = net.arc_matrix("inhibitors", np.iinfo(np.int64).max)
        priorities = sorted({t.priority for t in net.transitions if t.priority is not None})
        ranks = [
            0 if t.priority is None else 1 + priorities.index(t.priority) for t in net.transitions
        ]
        change = net.arc_matrix("outputs") - self._least
        self._rule = FiringRule(
            self.markings, self._least, self._below, change, np.array(ranks, np.int64), net.clocks
        )
        self._last_answers = np.ones(len(net.transitions), dtype=np.uint8)
        self._thin_batches, self._reach = 0, _THIN
        self._conditional = [
            number
            for number, t in enumerate(net.transitions)
            if t.guard is not None or (t.delay is None and (_varies(t.rate) or t.rate == 0))
        ]

    def expand(self, first: int, most: int) -> Batch:
        """At least one marking from `first` on, and at most `most`."""
        last, allowed = first + min(most, _BATCH // (len(self.net.transitions) + 1)), None
        if self._conditional:
            allowed = self._look_ahead(first, last)
            if allowed is None:
                allowed = self._allowed(self.markings.tokens(first, min(last, self.markings.size)))
            last = first + len(allowed)
        batch = Batch(*self._rule.expand(first, last, allowed))
        if self.markings.size > self.max_states:
            self._refuse_growth()
        return batch

    def rates(self, batch: Batch, tokens: Array) -> Parametric:
        """Each arc's rate or weight, and 0 for a clock's. `tokens` are the batch's markings."""
        transitions = self.net.transitions
        fixed = Parametric.of([0 if _varies(t.rate) else t.rate for t in transitions], "Rates")
        varying = [number for number, t in enumerate(transitions) if _varies(t.rate)]
        if not varying:
            return fixed.take(batch.transitions)
        parts, sources = [fixed], batch.sources
        places, size = batch.transitions.astype(np.int32), len(transitions)
        for number in varying:
            arcs, t = np.flatnonzero(batch.transitions == number), transitions[number]
            marked = tokens[:, sources[arcs]]
            part = Parametric.of(
                evaluate(t.rate, self.net.places, marked, t.rate_name), t.rate_name
            )
            if part.groups is not None and t.priority is not None:
                raise ValueError(f"{t.rate_name} must be a number: only rates may be symbolic.")
            plain = (
                part.coefficients if part.groups is None else part.coefficients * (part.groups == 0)
            )
            for arc in np.flatnonzero(~((plain >= 0) & (plain < np.inf))):
                raise ValueError(
                    f"{t.rate_name} is {plain[arc]} in the marking "
                    f"{self.net.describe(marked[:, arc])}, but must be finite and not negative."
                )
            places[arcs] = size + np.arange(len(arcs))
            parts.append(part)
            size += len(arcs)
        return Parametric.joined(parts).take(places)

    def refuse_loop(self, marking: int, transitions: Array) -> NoReturn:
        names = listed([self.net.transitions[number].name for number in np.unique(transitions)])
        where = self.net.describe(self.markings.tokens(marking, marking + 1)[:, 0])
        raise ValueError(
            f"From the marking {where}, the immediate transitions {names} fire in a loop with no "
            "exit, so time never passes."
        )

    def _look_ahead(self, first: int, last: int) -> Array | None:
        """What is allowed in more markings than are known yet, or None.

        A long, thin graph would cost a call of each function for every marking or two. So guess
        that the functions go on answering as they last did, explore on that guess, and ask them
        about all that was found at once. It holds up to the first wrong guess, and including it.
        """
        known = self.markings.size
        self._thin_batches = self._thin_batches + 1 if known - first < _THIN else 0
        if self._thin_batches < _THIN or last <= known:
            return None
        count = min(last - first, self._reach)
        guess = np.tile(self._last_answers, (count, 1))
        count = len(self._rule.expand(first, first + count, guess)[0])
        tokens = self.markings.tokens(first, first + count)
        self.markings.forget_from(known)
        try:
            allowed = self._allowed(tokens)
            wrong = (allowed != guess[:count]).any(axis=1)
        except Exception:  # perhaps only in a marking that the net cannot reach
            self._thin_batches, self._reach = 0, _THIN
            return None
        if wrong.any():
            self._thin_batches, self._reach = 0, _THIN
            return allowed[: np.argmax(wrong) + 1]
        self._reach = min(4 * self._reach, _BATCH)
        return allowed

    def _allowed(self, tokens: Array) -> Array:
        """A function is only asked about markings in which nothing else disables its transition."""
        allowed = np.tile(self._last_answers, (tokens.shape[1], 1))
        for number in self._conditional:
            t, places = self.net.transitions[number], self.net.places
            least, below = self._least[number, :, None], self._below[number, :, None]
            asked = rows = np.flatnonzero(((tokens >= least) & (tokens < below)).all(axis=0))
            if t.guard is not None and len(rows):
                passed = evaluate(t.guard, places, tokens[:, rows], f"The guard of {t.name!r}")
                rows = rows[passed.astype(bool)]
            if _varies(t.rate) and len(rows):
                rows = rows[evaluate(t.rate, places, tokens[:, rows], t.rate_name) != 0]
            allowed[asked, number] = 0
            allowed[rows, number] = t.delay is not None or t.rate != 0
            if len(asked):
                self._last_answers[number] = allowed[asked[-1], number]
        return allowed

    def _refuse_growth(self) -> NoReturn:
        tokens = self.markings.tokens(0, self.markings.size)
        most = tokens.max(axis=1).astype(np.int64)
        growth = most - tokens[:, : max(tokens.shape[1] // 4, 1)].max(axis=1)
        place = int(np.lexsort((most, growth))[-1])
        raise ValueError(
            f"The net has more than max_states={self.max_states:,} markings. The place "
            f"{list(self.net.places)[place]!r} grows most, to {most[place]:,} tokens so far. "
            "If it is unbounded, add an inhibitor arc; otherwise raise max_states."
        )


def _varies(rate: object) -> bool:
    return callable(rate) and not is_symbolic(rate)
