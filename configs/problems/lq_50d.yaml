# Linear-quadratic steering of a Gaussian in fifty dimensions, with an exact solution.
# Source: Baudelet, Frénais, Laurière, Machtalay and Zhu, "Deep Learning for Mean Field
# Optimal Transport", LQ test 2, extended here to fifty dimensions.
problem:
  initial:
    Gaussian:
      mean: [
        0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
      ]
      cov: 1.0
  target:
    Gaussian:
      mean: [
        2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2,
        2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2,
      ]
      cov: 0.5
  dynamics: {A: 1.0, B: 1.0, sigma: 1.0}
  cost:
    - Kinetic: {R: 0.5}
  horizon: 1.0
