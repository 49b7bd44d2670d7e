# A crowd on a line, where moving costs more the denser it is.
# Source: Baudelet, Frénais, Laurière, Machtalay and Zhu, "Deep Learning for Mean Field
# Optimal Transport", congestion case 2 with local dependence.
problem:
  initial: {Gaussian: {mean: [0.0], cov: 0.04}}
  target: {Gaussian: {mean: [2.0], cov: 0.04}}
  dynamics: {sigma: 0.1}
  cost:
    - Congestion: {R: 0.5, c: 0.1, gamma: 1.0}
  horizon: 1.0
