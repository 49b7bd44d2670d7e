"""DeepADMM (the paper's section 3.3)."""

from mfot_lightning import lazy

__getattr__ = lazy.attributes(__name__, ["DeepADMMModule"], "methods.admm.module")
