"""DeepADMM (the paper's section 3.3)."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.methods.residuals import Points, end_errors, place_points, residuals
from mfot_lightning.methods.schedule import Plateau
from mfot_lightning.networks.fields import FieldNetworks, as_operator
from mfot_lightning.networks.layers import follow_average
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.soap import Soap
from mfot_lightning.problem import Problem, proximal
from mfot_lightning.problem.hamiltonian import Hamiltonian

import os
E=lambda k,d: float(os.environ.get(k,d))


class DeepADMMModule(MethodModule):
    method = "admm"
    needs_ends = False

    def __init__(self, problem, width=32, depth=2, time_terms=12, r=1.0, rb=1.0, learning_rate=3e-3, lam_rate=3e-3, iterations=3000, mix=0.5, inf=0.5, extra=1.0, pinned=True, seed=0):
        super().__init__(problem, locals())
        self.hamiltonian = Hamiltonian(self.problem)
        self.policy = FieldNetworks(self.problem, "mlp", width, depth, time_terms, True, None, pinned, seed)
        self.average = copy.deepcopy(self.policy).requires_grad_(False)
        self.flux = self.policy.vector_field(self.problem.dim, sampling.generator(seed, 1))
        self.default_points = 1024
        self.schedule = Plateau(iterations)
        self.prepare(torch.float32)
        self.acc = []

    def memory_needed(self, data): return 0, "", ""

    def configure_optimizers(self):
        return [Soap(self.policy.adjoint_parameters(), 1e-3), Soap([*self.policy.density_parameters(), *self.flux.parameters()], 1e-3)]

    def iterate(self, batch):
        o, f, T = self.options, self.policy, self.problem.horizon
        ou, ol = self.optimizers()
        factor = self.schedule.factor(self.iteration) * min(1, (self.iteration + 1) / 50)
        ou.param_groups[0]["lr"] = o["learning_rate"] * factor
        ol.param_groups[0]["lr"] = o["lam_rate"] * factor
        pts = place_points(f, self.hamiltonian, batch)
        t, x = pts.flat
        lp, sp = pts.log_proposal.flatten(), pts.spacing.flatten()
        nu = self.problem.diffusion
        place = f.locate(t, x, fixed_frame=True)
        u = f.u_jet(place, [as_operator(nu)])
        a, b = u.rate + u.traces[:, 0], u.gradient
        log_m = f.log_m(place)
        with torch.no_grad():
            base = f.base_jet(place, nu)
            wb = f.base.velocity(place.paths, place.y) * f.length + base.gradient @ nu
            mb = (base.value - lp).exp()
        speed = self.scales.reach * f.unit.sqrt() / T
        w = wb + self.flux(place.inputs) * speed
        with torch.no_grad():
            m = (log_m - lp).exp().clamp_max(50)
            pi = o["mix"] + (1 - o["mix"]) * m
            ra = o["r"] * T / f.unit * pi
            rb = o["rb"] * self.scales.reach**2 / (2 * T) * pi[:, None]
            q = proximal.q_step(self.hamiltonian, t, x, a - m / ra, b - m[:, None] * w / rb, ra * lp.exp(), rb * lp.exp()[:, None], torch.maximum(log_m, lp - 5), 1e-3, 8.0)
            mn = (q.log_m - lp).exp()
            la, lb = mn, mn[:, None] * q.drift
            la, lb = la + o["extra"] * (la - m), lb + o["extra"] * (lb - m[:, None] * w)
        lu = (sp * ((mb - la) * a + ((mb[:, None] * wb - lb) * b).sum(-1))).mean() * T / f.unit
        ll = (sp * ((log_m - lp).clamp_max(4).exp() - mn * log_m + mn * ((w - q.drift) / speed).square().sum(-1) / 2)).mean()
        self.descend(ou, lu, "u")
        self.descend(ol.optimizer, ll, "l")
        follow_average(self.average, f, max(0.01, 1 / (self.iteration + 1)))
        self.acc.append([(sp * pi * ((a - q.q1) * T / f.unit).square()).mean().item(), (sp * mn * ((w - q.drift) / speed).square().sum(-1)).mean().item(), (sp * m).mean().item(), (sp * mn * self.hamiltonian.in_field(t, x, q.log_m).cost(self.hamiltonian.in_field(t, x, q.log_m).control(q.q2))).mean().item() * T if self.iteration % 10 == 0 else math.nan])
        if (self.iteration + 1) % 100 == 0:
            self.debug = (self.iteration + 1, *torch.tensor(self.acc).nanmean(0).tolist())
            self.acc = []
            self.keep(self.average, 0.0)
        self.finished = self.schedule.finished(self.iteration + 1)
        return {}
