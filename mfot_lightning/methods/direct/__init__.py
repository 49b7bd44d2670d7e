"""The direct method (the paper's section 3.1)."""

from mfot_lightning import lazy
from mfot_lightning.methods.declaration import Method

METHOD = Method(
    name="direct",
    summary="Simulate particles under a control network, and descend their cost",
    module=f"{__name__}.module:DirectControlModule",
    data="mfot_lightning.data.particles:ParticleDataModule",
    policy="mfot_lightning.networks.control:ControlNetwork",
    advice="Raise width, particles or max_time_steps, or try another seed.",
    callbacks=(f"{__name__}.annealing:AlphaAnnealing", f"{__name__}.annealing:PenaltyAnnealing"),
)
__getattr__ = lazy.attributes(__name__, [METHOD.class_name], "methods")
