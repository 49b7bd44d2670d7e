# congestion_5d, with the density smoothed by a Gaussian kernel.
# Source: Baudelet, Frénais, Laurière, Machtalay and Zhu, "Deep Learning for Mean Field
# Optimal Transport", congestion case 3 with non-local dependence. The paper gives no kernel
# width; 0.3 is about the standard deviation of the two ends, so that a few hundred particles
# still have neighbours in five dimensions.
problem:
  initial: {Gaussian: {mean: [0, 0, 0, 0, 0], cov: 0.1}}
  target: {Gaussian: {mean: [2, 2, 2, 2, 2], cov: 0.1}}
  dynamics: {sigma: 1.0}
  cost:
    - Congestion: {R: 0.5, c: 1.0, gamma: 1.0, kernel_width: 0.3}
  horizon: 1.0
