# DeepADMM with networks for u, q and all of lambda, trained by turns as in Algorithm 2.
# q takes several steps to each of u, since its error enters lambda. At a higher rate, or on
# fewer points, the networks swing about each other and leave the thin tails of the target empty.
model:
  class_path: mfot_lightning.DeepADMMModule
  init_args:
    q_network: true
    flux_network: true
    q_steps: 4
    learning_rate: 0.0007
    iterations: 20000
