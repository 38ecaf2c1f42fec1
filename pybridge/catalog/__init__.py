"""The models of five predator-prey papers. Each `description` gives meaning and source."""

from pybridge.catalog.andrade import fast_predator, fast_prey, neubert_kot
from pybridge.catalog.gercov import (
    constant_harvest,
    effort_harvest,
    insecticide,
    logistic,
    logistic_lotka_volterra,
    lotka_volterra,
    malthus,
    switching_insecticide,
    threshold,
)
from pybridge.catalog.leonel import (
    prey_disease,
    prey_disease_scaled,
    scale_prey_disease,
)
from pybridge.catalog.palomino import switching, two_prey
from pybridge.catalog.selau import host_parasitoid_predator

__all__ = [  # noqa: RUF022 (in the papers' order)
    "malthus", "logistic", "threshold", "constant_harvest", "effort_harvest", "lotka_volterra",
    "logistic_lotka_volterra", "insecticide", "switching_insecticide", "two_prey", "switching",
    "prey_disease", "prey_disease_scaled", "scale_prey_disease", "neubert_kot", "fast_prey",
    "fast_predator", "host_parasitoid_predator",
]  # fmt: skip
