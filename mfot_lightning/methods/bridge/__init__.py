"""A Schrödinger bridge that is fitted by likelihood, with no simulation."""

from mfot_lightning import lazy
from mfot_lightning.methods.declaration import Method

METHOD = Method(
    name="bridge",
    summary="Fit a bridge between samples or densities in closed form, with no simulation",
    module=f"{__name__}.module:BridgeModule",
    data="mfot_lightning.data.ends:EndsDataModule",
    policy="mfot_lightning.networks.bridge:BridgePolicy",
    advice='Set components to more than it chose, raise points, or use "direct".',
)
__getattr__ = lazy.attributes(__name__, [METHOD.class_name], "methods")
