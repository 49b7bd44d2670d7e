"""DeepADMM (the paper's section 3.3)."""

from mfot_lightning import lazy
from mfot_lightning.methods.declaration import Method

METHOD = Method(
    name="admm",
    summary="DeepADMM: alternate on the augmented Lagrangian of the dual problem",
    module=f"{__name__}.module:DeepADMMModule",
    data="mfot_lightning.data.collocation:CollocationDataModule",
    policy="mfot_lightning.networks.fields:FieldNetworks",
    advice='Raise iterations, points or width, widen the domain, or use "direct".',
)
__getattr__ = lazy.attributes(__name__, [METHOD.class_name], "methods")
