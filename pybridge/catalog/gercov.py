"""Gercov and Lordelo: growth, harvest and insecticide."""

from typing import Any

import numpy as np

import pybridge as pb
from pybridge.catalog.palomino import preference


@pb.ode
def malthus(y: float = 1.0, *, r: float = 0.5) -> Any:
    """Exponential growth.

    State: population y. Parameter: growth rate r. Source: Gercov and Lordelo; the values are ours.
    """
    return r * y


@pb.ode
def logistic(y: float = 1.0, *, r: float = 0.5, K: float = 10.0) -> Any:
    """Growth up to a carrying capacity.

    State: population y. Parameters: intrinsic growth rate r, carrying capacity K.
    Source: Gercov and Lordelo; the values are ours.
    """
    return r * (1 - y / K) * y


@pb.ode
def threshold(y: float = 3.0, *, r: float = 0.5, T: float = 2.0, K: float = 10.0) -> Any:
    """Logistic growth that fails below a critical size.

    State: population y. Parameters: rate r, threshold T, carrying capacity K.
    Source: Gercov and Lordelo; the values are ours.
    """
    return -r * (1 - y / T) * (1 - y / K) * y


@pb.ode
def constant_harvest(y: float = 8.0, *, r: float = 0.5, K: float = 10.0, h: float = 1.0) -> Any:
    """A logistic stock fished at a fixed rate; once fished out it stays at 0.

    State: stock y. Parameters: growth rate r, carrying capacity K, harvest rate h, sustainable up
    to rK/4. Source: Gercov and Lordelo; the values are ours.
    """
    return np.where(y > 0, r * (1 - y / K) * y - h, 0)


@pb.ode
def effort_harvest(y: float = 8.0, *, r: float = 0.5, K: float = 10.0, E: float = 0.2) -> Any:
    """A logistic stock fished in proportion to its size.

    State: stock y. Parameters: growth rate r, carrying capacity K, effort E. The stock tends to
    K(1 - E/r). Source: Gercov and Lordelo; the values are ours.
    """
    return r * (1 - y / K) * y - E * y


@pb.ode
def lotka_volterra(
    x: float = 1.0, y: float = 3.0, *,
    a: float = 1.0, alpha: float = 0.5, c: float = 0.75, gamma: float = 0.25,
) -> Any:  # fmt: skip
    """The classic predator-prey cycle.

    States: prey x, predator y. Parameters: prey growth rate a, attack rate alpha, predator death
    rate c, predator gain per prey gamma. Source: Gercov and Lordelo, figure 1.
    """
    return x * (a - alpha * y), y * (gamma * x - c)


@pb.ode
def logistic_lotka_volterra(
    x: float = 1.0, y: float = 3.0, *,
    a: float = 1.0, alpha: float = 0.5, c: float = 0.75, gamma: float = 0.25, epsilon: float = 0.1,
) -> Any:  # fmt: skip
    """Predator and prey, with crowding among the prey.

    As lotka_volterra, with crowding epsilon. Source: Gercov and Lordelo, figure 2.
    """
    return x * (a - epsilon * x - alpha * y), y * (gamma * x - c)


@pb.ode
def insecticide(
    x: float = 80.0, y: float = 10.0, *,
    a: float = 1.0, alpha: float = 0.025, c: float = 1.2, gamma: float = 0.024,
    epsilon: float = 0.005, beta: float = 0.3, delta: float = 0.1,
) -> Any:  # fmt: skip
    """A pest and its predator, both killed by an insecticide.

    As logistic_lotka_volterra, with extra death rates beta (pest x) and delta (predator y).
    Source: Gercov and Lordelo, figures 3 and 4; the initial values are ours.
    """
    return x * (a - epsilon * x - alpha * y - beta), y * (gamma * x - c - delta)


@pb.ode
def switching_insecticide(
    x1: float = 2.0, x2: float = 3.0, x3: float = 1.0, *,
    r1: float = 0.9, r2: float = 1.5, r3: float = 1.0, k1: float = 5000.0, k2: float = 5000.0,
    a1: float = 0.2, a2: float = 0.5, c1: float = 0.5, c2: float = 0.5, n: float = 1.0,
    beta1: float = 0.4, beta2: float = 0.3, beta3: float = 0.1,
) -> Any:  # fmt: skip
    """Two prey and a switching predator, all killed by an insecticide.

    As switching, with extra death rates beta1, beta2 and beta3.
    Source: Gercov and Lordelo, figures 7 to 9.
    """
    first = preference(x1, x2, n)
    attack1, attack2 = a1 * first, a2 * (1 - first)
    return (
        (r1 - beta1 - r1 / k1 * x1 - attack1 * x3) * x1,
        (r2 - beta2 - r2 / k2 * x2 - attack2 * x3) * x2,
        (-r3 - beta3 + c1 * attack1 * x1 + c2 * attack2 * x2) * x3,
    )
