"""DeepXDE on the HJB and Fokker-Planck system of a one-dimensional problem.

With drift a x + v, running cost w(m) v^2, w = R (c + m)^gamma and nu = sigma^2 / 2:

    -u_t - nu u_xx - a x u_x + u_x^2 / (4 w) (1 - gamma m / (c + m)) = 0
     m_t - nu m_xx + (m (a x + v))_x = 0,    v = -u_x / (2 w)

The bracket in the first line is the term m dH/dm of mean field control.

From DeepXDE's Burgers example: a 3 x 20 tanh network with Glorot normal weights, 2,540 fixed points
inside and 80 on the sides, Adam at 0.001 for 15,000 iterations, then L-BFGS at its defaults. From
its advice on L-BFGS: float64. Chosen here:

- the PyTorch backend, and one network for u and m, which learns sooner than a wider one for each;
- inputs scaled to [-1, 1], and m made positive by a softplus;
- the box that this library's uniform sampling takes, with m = 0 on its sides;
- 256 points at each end, and the paper's loss weights: 1 for HJB, 20 for Fokker-Planck and the
  start (and the sides), and 50 for the end;
- Adam ends early after a tenth of the cap, since L-BFGS makes most of the progress;
- L-BFGS returns every 25 iterations and not every 1,000, to be checked; it keeps its history.
"""

import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarking.accuracy import Stopwatch, Truth
from benchmarking.problems import make_problem
from mfot_lightning import Problem
from mfot_lightning.problem import scales

ADAM_ITERATIONS, ADAM_SHARE, LBFGS_STRIDE = 15_000, 0.1, 25
LOSS_WEIGHTS = [1, 20, 20, 50, 20]


class System:
    """The equations, for outputs (u, m) at inputs (x, t). `slope(y, z, j)` is dy/dz_j."""

    def __init__(self, problem: Problem) -> None:
        (term,) = problem.cost
        self.R, self.c = float(term.R), getattr(term, "c", 1.0)
        self.gamma = getattr(term, "gamma", 0.0)
        self.a, self.nu = float(problem.dynamics.A), float(problem.diffusion)

    def control(self, u_x: Tensor, m: Tensor) -> Tensor:
        return -u_x / (2 * self.R * ((self.c + m) ** self.gamma if self.gamma else 1.0))

    def residuals(self, z: Tensor, y: Tensor, slope: Callable[..., Tensor]) -> list[Tensor]:
        x, u, m = z[:, :1], y[:, :1], y[:, 1:]
        u_x, u_t, m_x, m_t = (slope(f, z, j) for f in (u, m) for j in (0, 1))
        v = self.control(u_x, m)
        kinetic = -u_x * v / 2 * (1 - self.gamma * m / (self.c + m))
        hjb = -u_t - self.nu * slope(u_x, z, 0) - self.a * x * u_x + kinetic
        return [hjb, m_t + slope(m * (self.a * x + v) - self.nu * m_x, z, 0)]


def _model(dde: ModuleType, problem: Problem, system: System) -> Any:
    low, high = scales.measure(problem).box.flatten().tolist()
    times = dde.geometry.TimeDomain(0, problem.horizon)
    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(low, high), times)
    x, conditions = np.linspace(low, high, 256)[:, None], []
    for t, law in ((0.0, problem.initial), (problem.horizon, problem.target)):
        m = law.log_density(torch.from_numpy(x)).exp().numpy()[:, None]
        conditions.append(dde.icbc.PointSetBC(np.hstack([x, np.full_like(x, t)]), m, component=1))
    conditions.append(dde.icbc.DirichletBC(domain, lambda _: 0, lambda _, on: on, component=1))

    def equations(z: Tensor, y: Tensor) -> list[Tensor]:
        return system.residuals(z, y, lambda f, z, j: dde.grad.jacobian(f, z, i=0, j=j))

    data = dde.data.TimePDE(domain, equations, conditions, num_domain=2540, num_boundary=80)
    net = dde.nn.FNN([2, 20, 20, 20, 2], "tanh", "Glorot normal")
    corner, sides = torch.tensor([low, 0.0]), torch.tensor([high - low, problem.horizon])
    net.apply_feature_transform(lambda z: 2 * (z - corner) / sides - 1)
    net.apply_output_transform(
        lambda _, y: torch.cat([y[:, :1], torch.nn.functional.softplus(y[:, 1:])], 1)
    )
    return dde.Model(data, net)


def race(name: str, truth: Truth, seed: int, cap: float) -> dict[str, Any]:
    """Train until the cap, or until L-BFGS ends."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    torch.set_default_device("cpu")  # DeepXDE takes a GPU if there is one
    problem = make_problem(name)
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(seed)
    dde.optimizers.LBFGS_options.update(iter_per_step=LBFGS_STRIDE, fun_per_step=5 * LBFGS_STRIDE)
    system, watch = System(problem), Stopwatch(truth, cap)
    model = _model(dde, problem, system)

    @torch.enable_grad()
    def control(t: float, x: Tensor) -> Tensor:
        z = torch.cat([x, torch.full_like(x, t)], 1).requires_grad_()
        y = model.net(z)
        (gradient,) = torch.autograd.grad(y[:, 0].sum(), z)
        return system.control(gradient[:, :1], y[:, 1:].detach())

    class Until(dde.callbacks.Callback):
        def __init__(self, seconds: float) -> None:
            super().__init__()
            self.seconds = seconds

        def on_epoch_end(self) -> None:
            if watch.should_stop(lambda: control) or watch.seconds >= self.seconds:
                self.model.stop_training = True

    model.compile("adam", lr=1e-3, loss_weights=LOSS_WEIGHTS, verbose=0)
    model.train(iterations=ADAM_ITERATIONS, callbacks=[Until(ADAM_SHARE * cap)], verbose=0)
    adam = {"adam_steps": model.train_state.step, "adam_seconds": watch.seconds}
    model.compile("L-BFGS", loss_weights=LOSS_WEIGHTS, verbose=0)
    model.train(callbacks=[Until(cap)], verbose=0)
    return watch.result(lambda: control, model.train_state.step) | adam
