"""The paper's models, by the names that its figures and claims use."""

import pybridge as pb
from pybridge.papers.paper import Paper

STEPS = range(1, 11)
CASES = {"fast prey": pb.catalog.fast_prey, "fast predator": pb.catalog.fast_predator}

paper = Paper(
    "andrade",
    title="Two time scales, and space",
    citation="C. L. Andrade and J. A. L. da Silva, Diferentes escalas de reprodução e migração em "
    "um sistema presa-predador com estrutura espacial",
    models={
        "one scale": pb.catalog.neubert_kot,
        **{f"{case} {N}": make(N) for case, make in CASES.items() for N in STEPS},
    },
    equations={
        "One time scale": [r"h^+ = h\, e^{r(1 - h - p)}", r"p^+ = \gamma p + d h p"],
        "Fast prey: N sub-steps, then the predator breeds on the mean prey density": [
            r"h_{k+1} = h_k\, e^{r(1 - h_k - p_k)}, \quad p_{k+1} = \gamma p_k",
            r"p^+ = \gamma^N p_0 + d \gamma^{N-1} p_0\, \bar{h}",
        ],
        "Fast predator: N − 1 sub-steps, then one step on a single time scale": [
            r"h_{k+1} = h_k\, e^{-r p_k}, \quad p_{k+1} = \gamma p_k + d h_k p_k",
        ],
        "Migration, each time that a species breeds": [
            r"x_j \to (1 - \mu)\, x_j + \mu \sum_i c_{ji}\, x_i",
        ],
    },
    choices="The ranges of the maps, the values of N up to 10, the grids and samples, and the "
    "starts (within 1% of the even state) are ours. The paper gives neither the prey's migration "
    "nor a criterion for figure 6, so several of each are tried.",
)
