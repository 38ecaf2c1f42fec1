"""Palomino-Bean, Vilcarromero, Fernandes and Bonato (2006): a predator that switches prey."""

from typing import Any

import numpy as np

import pybridge as pb


def preference(x1: Any, x2: Any, n: Any) -> Any:
    """Tansky's weight on the first prey, x1^n / (x1^n + x2^n); a half when neither is there."""
    # The powers overflow at large n; a sigmoid of logarithms does not.
    indifferent = ((x1 == 0) & (x2 == 0)) | (n == 0)
    return np.where(indifferent, 0.5, pb.sigmoid(n * (np.log(x1) - np.log(x2))))


@pb.ode
def two_prey(
    x1: float = 2.0, x2: float = 3.0, x3: float = 1.0, *,
    r1: float = 0.9, r2: float = 1.5, r3: float = 1.0, k1: float = 5000.0, k2: float = 5000.0,
    a1: float = 0.2, a2: float = 0.5, c1: float = 0.5, c2: float = 0.5,
) -> Any:  # fmt: skip
    """Two logistic prey and a predator with fixed attack rates.

    States: prey x1 and x2, predator x3. Parameters: prey growth rates r1 and r2, predator death
    rate r3, carrying capacities k1 and k2, attack rates a1 and a2, conversion efficiencies c1 and
    c2. Source: Palomino-Bean, Vilcarromero, Fernandes and Bonato (2006), equation 2.3.
    """
    return (
        (r1 - r1 / k1 * x1 - a1 * x3) * x1,
        (r2 - r2 / k2 * x2 - a2 * x3) * x2,
        (-r3 + c1 * a1 * x1 + c2 * a2 * x2) * x3,
    )


@pb.ode
def switching(
    x1: float = 2.0, x2: float = 3.0, x3: float = 1.0, *,
    r1: float = 0.9, r2: float = 1.5, r3: float = 1.0, k1: float = 5000.0, k2: float = 5000.0,
    a1: float = 0.2, a2: float = 0.5, c1: float = 0.5, c2: float = 0.5, n: float = 1.0,
) -> Any:  # fmt: skip
    """Two logistic prey and a predator that switches to the commoner one.

    As two_prey, with each attack rate weighted by Tansky's function xi^n / (x1^n + x2^n); n is
    the intensity of switching. Source: Palomino-Bean, Vilcarromero, Fernandes and Bonato (2006),
    equation 3.1.
    """
    first = preference(x1, x2, n)
    attack1, attack2 = a1 * first, a2 * (1 - first)
    return (
        (r1 - r1 / k1 * x1 - attack1 * x3) * x1,
        (r2 - r2 / k2 * x2 - attack2 * x3) * x2,
        (-r3 + c1 * attack1 * x1 + c2 * attack2 * x2) * x3,
    )
