"""A tiny run of each kind of problem by each method that trains on it."""

import mfot_lightning as mfot
from support import agents, runs
from support.floors import evacuation


def game():
    return runs.problem().replace(cost=[mfot.Kinetic(0.5), mfot.Aversion(0.5)], equilibrium="nash")


def limited():
    return agents.pulled(1, agents.Rough(), controls=mfot.Box([-1.0], [1.3]))


def walled():
    return runs.problem("congestion").replace(domain=mfot.Domain(mfot.Box([-1.0], [2.0])))


class Flock(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v + crowd.convolve(lambda y: -y * (-y.square().sum(-1, keepdim=True)).exp())


KINDS = {
    "exits": (lambda: evacuation("social"), "direct"),
    "exits_nash": (lambda: evacuation("nash"), "direct"),
    "domain": (walled, "direct"),
    **{f"game_{method}": (game, method) for method in ("direct", "dgm", "admm")},
    **{f"limits_{method}": (limited, method) for method in ("direct", "dgm")},
    **{
        f"flock_{method}": (lambda: runs.problem().replace(dynamics=Flock(0.3)), method)
        for method in ("direct", "dgm")
    },
}


def trained(kind, **trainer):
    make, method = KINDS[kind]
    tiny = runs.DIRECT | {"routes": False} if method == "direct" else runs.FIELDS
    trainer |= {"precision": "64-true"}
    solution = mfot.solve(make(), method, max_steps=4, progress=False, trainer=trainer, **tiny)
    return dict(solution.policy.state_dict())
