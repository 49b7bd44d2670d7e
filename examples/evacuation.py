"""A hall empties through a narrow door nearby and a wide one further off: selfish, and planned."""

from matplotlib.figure import Figure

import mfot_lightning as mfot

doors = {"narrow": [[0, 2.3], [0, 2.7]], "wide": [[6, 1.2], [6, 2.8]]}
problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[2.0, 2.0], cov=0.25),
    terminal_cost=mfot.Waiting(10.0),  # for not having left
    dynamics=mfot.LinearDynamics(sigma=0.4),
    cost=[mfot.Congestion(R=1.0, c=0.05, gamma=1.0), mfot.Waiting(1.0)],
    horizon=3.0,
    domain=mfot.Domain(mfot.Box([0, 0], [6, 4]), exits=[*doors.values()]),
    equilibrium="nash",
)
runs = {
    "selfish": mfot.solve(problem, "auto"),
    "planned": mfot.solve(problem.replace(equilibrium="social"), "auto"),
}
print(runs["selfish"].report())
anarchy = runs["selfish"].report()["cost"] / runs["planned"].report()["cost"]

figure = Figure(figsize=(9, 5.6), layout="constrained")
figure.suptitle(f"The price of anarchy is {anarchy:.2f}")
for (name, solution), (plan, curves) in zip(runs.items(), figure.subplots(2, 2).T, strict=True):
    paths, gone = solution.simulate(n=1000, steps=30), solution.departures()
    plan.scatter(*paths.positions[8].T, c=[f"C{k % 3}" for k in paths.exits[-1].tolist()], s=4)
    for k, (door, ends) in enumerate(doors.items()):
        plan.plot(*zip(*ends, strict=True), color=f"C{k}", linewidth=7)
        curves.plot(gone["time"], gone[f"exit_{k}"], label=f"left by the {door} door")
    curves.plot(gone["time"], gone["inside"], color="black", label="inside")
    plan.set(title=f"{name}, at t = 0.8", xlim=(0, 6), ylim=(0, 4), aspect="equal")
    curves.set(xlabel="t", ylabel="share of the crowd")
figure.legend(*curves.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("evacuation.png")
