"""From a new model to a figure: the paradox of enrichment. Copy this file and change it.

It writes enrichment.png and enrichment.csv in the current folder.
"""

from matplotlib.figure import Figure

import pybridge as pb


# Positional arguments are the states, with their initial values. Keyword-only ones are parameters.
@pb.ode
def enrichment(prey=1.0, predator=0.5, *, r=1.0, K=2.0, a=1.0, h=1.0, e=0.5, m=0.25):
    eaten = a * prey * predator / (1 + a * h * prey)
    return r * prey * (1 - prey / K) - eaten, e * eaten - m * predator


# Analyses return plain DataFrames. Here, the equilibria and their stability at K = 2.
print(pb.equilibria(enrichment)[["prey", "predator", "stability", "kind"]])

# Follow them as the habitat grows richer. Coexistence gives way to cycles at a Hopf point.
branches = pb.continuation(enrichment, "K", (0.5, 5))
hopf = branches.loc[branches["bifurcation"] == "hopf", "K"].item()
print(f"Cycles begin at K = {hopf:.4f}")

# Run the model on either side of it. Changing a parameter compiles nothing anew.
poor = pb.solve(enrichment, 150, params={"K": 2.0})
rich = pb.solve(enrichment, 150, params={"K": 4.0})

# Each plot draws on the Axes that it is given, so the rest is ordinary matplotlib.
figure = Figure(figsize=(6, 7), layout="constrained")
top, middle, bottom = figure.subplots(3)
pb.plot.time_series(poor, ax=top).set(title="K = 2", ylabel="density")
pb.plot.time_series(rich, ax=middle).set(title="K = 4", ylabel="density")
pb.plot.branches(branches, "predator", ax=bottom).set(title="Equilibria")

figure.savefig("enrichment.png", dpi=200)
branches.to_csv("enrichment.csv", index=False)
