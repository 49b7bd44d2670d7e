# A crowd passes a hill on both sides, in fifty dimensions, under a terminal cost.
# Source: Ruthotto, Osher, Li, Nurbekyan and Fung, "A Machine Learning Framework for Solving
# High-Dimensional Mean Field Game and Mean Field Control Problems".
problem:
  initial:
    Gaussian:
      mean: [
        0.0, 3.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
      ]
      cov: 0.3
  dynamics: {sigma: 0.0}
  cost:
    - Kinetic: {R: 0.5}
    - Hill:
        law: {Gaussian: {mean: [0.0, 0.0], cov: [1.0, 0.5]}}
        weight: 50.0
    - Entropy: {weight: 0.01}
  terminal_cost:
    - RelativeEntropy:
        law:
          Gaussian:
            mean: [
              0.0, -3.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
              0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
            ]
            cov: 0.3
        weight: 5.0
  horizon: 1.0
