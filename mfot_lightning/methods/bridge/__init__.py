"""A Schrödinger bridge that is fitted by likelihood, with no simulation."""

from mfot_lightning import lazy

__getattr__ = lazy.attributes(__name__, ["BridgeModule"], "methods.bridge.module")
