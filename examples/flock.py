"""A flock flies east, and must turn north. Each bird falls in with its neighbours' velocities."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import mfot_lightning as mfot


def alignment(difference: Tensor) -> Tensor:
    """Cucker and Smale's: towards another's velocity, the more so the nearer that bird is."""
    apart, faster = difference.split(2, -1)
    return -faster / (1 + apart.square().sum(-1, keepdim=True))


class Flocking(mfot.Dynamics):
    """The state is a position and a velocity, and the control is an acceleration."""

    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: mfot.Crowd) -> Tensor:
        return torch.cat([x[..., 2:], crowd.convolve(alignment) + v], -1)


def off_course(x: Tensor) -> Tensor:
    return (x[..., 2:] - x.new_tensor([0.0, 1.0])).square().sum(-1)


problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[0, 0, 1, 0], cov=[0.04, 0.04, 0.09, 0.09]),
    terminal_cost=mfot.Potential(off_course, weight=5.0),
    dynamics=Flocking(sigma=[[0, 0], [0, 0], [0.15, 0], [0, 0.15]], control_dim=2),
    horizon=3.0,
    controls=mfot.Disc(center=[0, 0], radius=0.45),
)
solution = mfot.solve(problem, "auto")
print(solution.report())

paths = solution.simulate(n=120, steps=60)
figure = Figure(figsize=(6, 5.5), layout="constrained")
sky = figure.subplots()
sky.plot(paths.positions[..., 0], paths.positions[..., 1], color="0.88", linewidth=0.5, zorder=0)
for k, step in enumerate((0, 20, 40, 60)):
    label = f"t = {paths.times[step]:g}"
    sky.quiver(*paths.positions[step].T, color=f"C{k}", scale=22, width=0.003, label=label)
sky.set(aspect="equal", xlabel="east", ylabel="north")
sky.legend(loc="upper left")
figure.savefig("flock.png")
