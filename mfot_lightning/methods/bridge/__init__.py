"""A Schrödinger bridge that is fitted by likelihood, with no simulation."""

from mfot_lightning import lazy
from mfot_lightning.methods.declaration import Method

METHOD = Method(
    name="bridge",
    summary="Fit a bridge between samples or densities in closed form, with no simulation",
    module=f"{__name__}.module:BridgeModule",
    data="mfot_lightning.data.ends:EndsDataModule",
    policy="mfot_lightning.networks.bridge:BridgePolicy",
    advice='Raise components or points, or use "direct", above all if the noise is uneven.',
)
__getattr__ = lazy.attributes(__name__, [METHOD.class_name], "methods")
