"""Draws heat-states.png: a temperature field, rebuilt from six states. Takes the file's name."""

import sys

from matplotlib.figure import Figure

import pmor_parallel as pmor

GRID, END = 64, 12.0
with pmor.load(f"example:heat2d,grid={GRID},inputs=1,outputs=1") as system:
    result = pmor.reduce(system, "bt", order=6, save_basis=True)
    full, small = (
        pmor.simulate(model, "10*cos(t)", END, steps=120, states=True) for model in (system, result)
    )

figure = Figure(figsize=(9, 5.2), layout="constrained")
above, below = figure.subfigures(2, height_ratios=[1, 1])
fields = {
    f"Full model, n = {GRID**2}": full.x[-1],
    "Rebuilt from order 6": small.x[-1],
    "Difference": abs(full.x - small.x)[-1],
}
for axes, (title, field) in zip(above.subplots(1, 3), fields.items(), strict=True):
    top = field.max() if title == "Difference" else full.x[-1].max()
    image = axes.imshow(field.reshape(GRID, GRID), "inferno", vmin=0, vmax=top, origin="lower")
    axes.set(title=title, xticks=[], yticks=[])
    above.colorbar(image, ax=axes, shrink=0.85)
axes = below.subplots()
axes.plot(full.t, full.y, label="full")
axes.plot(small.t[::3], small.y[::3], ".", label="order 6")
axes.set(xlabel=f"t (the fields are at t = {END:g})", ylabel="output")
axes.legend(loc="lower right")
figure.savefig(sys.argv[1], dpi=80)

state, output = (abs(a - b).max() / abs(a).max() for a, b in ((full.x, small.x), (full.y, small.y)))
print(f"{state:.0e} for the state and {output:.0e} for the output")
