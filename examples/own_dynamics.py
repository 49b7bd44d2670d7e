"""Swimmers cross a river whose current is a drift of your own."""

import torch

import mfot_lightning as mfot
from mfot_lightning import figures


class River(mfot.Dynamics):
    """The current runs along the first axis, and is fastest in midstream."""

    def drift(
        self, t: torch.Tensor, x: torch.Tensor, v: torch.Tensor, crowd: mfot.Crowd
    ) -> torch.Tensor:
        current = 8 * torch.exp(-2 * x[..., 1].square())
        return v + torch.stack([current, torch.zeros_like(current)], -1)


problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[-3.0, -2.0], cov=0.05),
    target=mfot.Gaussian(mean=[3.0, 2.0], cov=0.05),
    dynamics=River(sigma=0.3),
)
solution = mfot.solve(problem, "direct")
print(solution.report())

figure = figures.paths_figure(figures.Scene({"direct": solution}, reference=False))
figure.axes[0].axhspan(-1, 1, color="aliceblue", zorder=0)
figure.savefig("own_dynamics.png")
