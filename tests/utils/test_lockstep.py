"""Calls that are shared between coroutines give what each would get alone."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skovo._utils.lockstep import in_lockstep, shared
from skovo._utils.warnings import recording, warn

HEIGHTS = []


class Line(NamedTuple):
    slope: float
    offsets: np.ndarray


@shared
def kernel(rows, line, *, power):
    HEIGHTS.append(len(rows))
    if np.isnan(rows).any():
        raise ValueError("A row is missing.")
    values = line.slope * rows**power + line.offsets
    return values, values.sum(axis=1)


def program(seed):
    """Call the kernel some number of times, on rows of some shape."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(rng.integers(4)):
        rows = rng.random(rng.integers(1, [4, 3]))
        line = Line(rng.random(), rng.random(rows.shape[1]))
        found += kernel(rows, line, power=int(rng.integers(1, 3)))
    return found


def one_call(value):
    return kernel(np.full((2, 1), value), Line(1.0, np.zeros(1)), power=1)[1][0]


@given(st.lists(st.integers(0, 2**32), max_size=12))
def test_each_gets_what_it_would_alone(seeds):
    for seed, found in zip(seeds, in_lockstep(program, seeds), strict=True):
        for own, alone in zip(found, program(seed), strict=True):
            assert_array_equal(own, alone)


def test_like_calls_become_one():
    HEIGHTS.clear()
    assert in_lockstep(one_call, [1.0, 2.0, 3.0]) == [1, 2, 3]
    assert HEIGHTS == [6]


def test_errors_and_warnings_stay_with_their_cause():
    def attempt(value):
        with recording() as caught:
            try:
                warn(f"Got {one_call(value)}.")
            except ValueError as error:
                warn(str(error))
        return list(map(str, caught))

    found = in_lockstep(attempt, [1.0, np.nan, 3.0])
    assert found == [["Got 1.0."], ["A row is missing."], ["Got 3.0."]]


def test_an_interrupt_unwinds_those_that_are_paused():
    def interrupted(value):
        with recording():
            if one_call(value) == 2:
                raise KeyboardInterrupt
            one_call(value)

    hook, state = warnings.showwarning, np.geterr()
    with pytest.raises(KeyboardInterrupt):
        in_lockstep(interrupted, [1.0, 2.0, 3.0])
    assert (warnings.showwarning, np.geterr()) == (hook, state)
