"""The Deep Galerkin Method (the paper's section 3.2)."""

from mfot_lightning import lazy

__getattr__ = lazy.attributes(__name__, ["DGMModule"], "methods.dgm.module")
