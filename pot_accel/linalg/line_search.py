"""The hybrid of bisection and secant in appendix C of Kemertas et al."""

import math
from collections.abc import Callable
from typing import TypeVar

State = TypeVar("State")

DECREASE, CURVATURE = 0.35, 0.3  # c1 and c2 of eq. 25: the slope must shrink to 0.3 of its start
_GROWTH = 8.0  # the most by which a step grows while the minimum is not yet bracketed
_EVALUATIONS = 30  # the most evaluations: by then the bracket is as small as rounding allows


def approximate_wolfe(
    evaluate: Callable[[float], tuple[float, State]], slope: float, guess: float, longest: float
) -> tuple[float, State]:
    """A step that meets eq. 25 on a convex function, and the state that ``evaluate`` gave for it.

    ``evaluate(step)`` returns the slope there, and ``slope`` is the negative one at zero. If the
    function still falls steeply at ``longest``, that step is returned.
    """
    low, low_slope, high, high_slope = 0.0, slope, math.inf, math.inf
    step = min(guess, longest)
    for evaluation in range(_EVALUATIONS):
        current, state = evaluate(step)
        falling = current < 0
        is_flat = CURVATURE * slope <= current <= (2 * DECREASE - 1) * slope
        if is_flat or (falling and step == longest):
            break
        taken = step
        if falling and high == math.inf:
            secant = step + (step - low) * current / min(low_slope - current, current / _GROWTH)
            low, low_slope, step = step, current, min(secant, longest)
            continue
        if falling:
            low, low_slope = step, current
        else:
            high, high_slope = step, current
        step = middle = (low + high) / 2
        if high_slope < math.inf:
            secant = (low * high_slope - high * low_slope) / (high_slope - low_slope)  # eq. 28
            # Near the solution the function is quadratic, and a first pure secant is exact.
            step = (secant + middle) / 2 if evaluation else secant
    else:
        step = taken
    return step, state
