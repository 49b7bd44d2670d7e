"""The direct method (the paper's section 3.1)."""

from mfot_lightning import lazy

__getattr__ = lazy.attributes(__name__, ["DirectControlModule"], "methods.direct.module")
