"""DGM logs its HJB, KFP and boundary losses, and they are read back from TensorBoard's file."""

from tempfile import mkdtemp

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfot_lightning as mfot

problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[0.0], cov=0.25),
    target=mfot.Gaussian(mean=[1.5], cov=0.25),
    dynamics=mfot.LinearDynamics(sigma=0.5),
    cost=[mfot.Kinetic(R=0.25), mfot.Aversion(weight=1.0)],
)
folder = mkdtemp(prefix="run_", dir=".")  # each run needs a folder of its own
solution = mfot.solve(problem, "dgm", folder=folder, exact_ends=False)
print(solution.report())

log = EventAccumulator(folder).Reload()
figure = Figure(figsize=(8, 4.6), layout="constrained")
tags = ["loss/hjb", "loss/kfp", "loss/initial_bc", "loss/terminal_bc"]
for ax, tag in zip(figure.subplots(2, 2, sharex=True).flat, tags, strict=True):
    events = log.Scalars(tag)
    ax.plot([event.step for event in events], [event.value for event in events])
    ax.set_yscale("log", nonpositive="mask")
    ax.set_title(tag)
figure.supxlabel("iteration")
figure.savefig("losses.png")
