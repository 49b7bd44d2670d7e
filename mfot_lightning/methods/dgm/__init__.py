"""The Deep Galerkin Method (the paper's section 3.2)."""

from mfot_lightning import lazy
from mfot_lightning.methods.declaration import Method

METHOD = Method(
    name="dgm",
    summary="The Deep Galerkin Method: fit the HJB and Fokker-Planck equations by least squares",
    module=f"{__name__}.module:DGMModule",
    data="mfot_lightning.data.collocation:CollocationDataModule",
    policy="mfot_lightning.networks.fields:FieldNetworks",
    advice='Raise points or width, widen the domain, or use "direct", above all for sharp edges.',
)
__getattr__ = lazy.attributes(__name__, [METHOD.class_name], "methods")
