# The Deep Galerkin Method: fit the HJB and Fokker-Planck equations by least squares.
# Options go under init_args. Their defaults are the constructors' own, which
# `mfot fit --config dgm --help` lists.
model:
  class_path: mfot_lightning.DGMModule
  init_args: {}
data:
  class_path: mfot_lightning.CollocationDataModule
  init_args: {}
trainer:
  callbacks: []
