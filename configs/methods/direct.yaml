# Simulate particles under a control network, and descend their cost. It takes every problem.
# Options go under init_args. Their defaults are the constructors' own, which
# `mfot fit --config direct --help` lists.
model:
  class_path: mfot_lightning.DirectControlModule
  init_args: {}
data:
  class_path: mfot_lightning.ParticleDataModule
  init_args: {}
trainer:
  callbacks:
    - class_path: mfot_lightning.AlphaAnnealing
    - class_path: mfot_lightning.PenaltyAnnealing
