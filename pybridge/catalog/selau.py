"""Selau, Mistro and Rodrigues: three species, and the order of events in a generation."""

from typing import Any

import numpy as np

import pybridge as pb


@pb.discrete
def host_parasitoid_predator(
    x: float = 0.3, y: float = 0.3, z: float = 0.3, *,
    lam: float = 3.0, k: float = 1.0, a1: float = 1.0, a2: float = 1.0,
    e1: float = 2.0, e2: float = 2.0, B1: float = 3.0, B2: float = 3.0,
) -> Any:  # fmt: skip
    """A host whose adults are eaten, then breed, and whose larvae are then parasitised.

    States: host x, parasitoid y, predator z. Parameters: Beverton-Holt growth lam and capacity k;
    attack a, saturation e and yield B of the parasitoid (1) and the predator (2). Source: Selau,
    Mistro and Rodrigues, composed as their text describes; all the values are ours.
    """
    predation = a2 * x * z / (1 + (e2 * x * z) ** 2)
    adults = x * np.exp(-predation)
    larvae = lam * adults / (1 + (lam - 1) * adults / k)
    parasitism = a1 * larvae * y / (1 + (e1 * larvae * y) ** 2)
    # expm1 keeps a rare consumer's numbers, which 1 - exp would round to zero.
    return (
        larvae * np.exp(-parasitism),
        -B1 * larvae * np.expm1(-parasitism),
        -B2 * x * np.expm1(-predation),
    )
