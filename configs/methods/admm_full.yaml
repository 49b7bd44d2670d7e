# DeepADMM with networks for u, q and all of lambda, trained by turns as in Algorithm 2.
# q takes several steps to each of u, since its error enters lambda. At the default rate the
# networks swing about each other, and leave stragglers.
model:
  class_path: mfot_lightning.DeepADMMModule
  init_args:
    q_network: true
    flux_network: true
    q_steps: 6
    learning_rate: 0.003
data:
  init_args:
    points: 512
