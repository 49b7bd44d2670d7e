# Linear-quadratic mean field control, with the mean in the drift and in the terminal cost.
# Source: the form is Example 2 of Baudelet, Frénais, Laurière, Machtalay and Zhu, "Deep Learning for
# Mean Field Optimal Transport", after Bensoussan, Frehse and Yam. The numbers are this project's.
problem:
  initial: {Gaussian: {mean: [2.0, -1.0], cov: [[0.6, 0.2], [0.2, 0.4]]}}
  dynamics:
    A: [[0.0, 1.0], [-1.0, -0.2]]
    A_bar: [[0.3, 0.0], [0.2, -0.4]]
    B: [[1.0, 0.0], [0.5, 1.0]]
    sigma: [[0.7, 0.0], [0.2, 0.4]]
  cost:
    - Kinetic: {R: [[0.5, 0.1], [0.1, 0.8]]}
    - QuadraticState: {Q: [[0.4, 0.1], [0.1, 0.2]], Q_bar: 0.1}
  terminal_cost:
    - QuadraticState: {Q: [[1.0, 0.3], [0.3, 0.5]], Q_bar: 4.0}
  horizon: 1.5
