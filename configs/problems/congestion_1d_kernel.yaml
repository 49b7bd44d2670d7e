# congestion_1d, with the density smoothed by a Gaussian kernel.
# Source: Baudelet, Frénais, Laurière, Machtalay and Zhu, "Deep Learning for Mean Field
# Optimal Transport", congestion case 2 with non-local dependence. The paper gives no kernel
# width; 0.1 is half the standard deviation of the two ends.
problem:
  initial: {Gaussian: {mean: [0.0], cov: 0.04}}
  target: {Gaussian: {mean: [2.0], cov: 0.04}}
  dynamics: {sigma: 0.1}
  cost:
    - Congestion: {R: 0.5, c: 0.1, gamma: 1.0, kernel_width: 0.1}
  horizon: 1.0
