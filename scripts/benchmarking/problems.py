"""The benchmark's problems, by name."""

import re

import mfot_lightning as mfot
from mfot_lightning.api import shipped


def make_problem(name: str) -> mfot.Problem:
    """A shipped problem, or lq_Nd or bridge_Nd for any N.

    lq_Nd is the paper's LQ test in N dimensions. bridge_Nd has its ends, noise and cost but no
    free drift, which makes it a Schrödinger bridge between Gaussians.
    """
    if not (match := re.fullmatch(r"(lq|bridge)_(\d+)d", name)):
        return mfot.read_problem(shipped.find(name))
    dim = int(match[2])
    return mfot.Problem(
        initial=mfot.Gaussian([0.0] * dim, 1.0),
        target=mfot.Gaussian([2.0] * dim, 0.5),
        dynamics=mfot.LinearDynamics(A=1.0 if match[1] == "lq" else 0.0, sigma=1.0),
        cost=[mfot.Kinetic(R=0.5)],
    )
