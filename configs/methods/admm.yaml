# DeepADMM: alternate on the augmented Lagrangian of the dual problem.
# Options go under init_args. Their defaults are the constructors' own, which
# `mfot fit --config admm --help` lists.
model:
  class_path: mfot_lightning.DeepADMMModule
  init_args: {}
data:
  class_path: mfot_lightning.CollocationDataModule
  init_args: {}
trainer:
  callbacks: []
