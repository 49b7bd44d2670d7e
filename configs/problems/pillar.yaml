# A crowd parts round a pillar.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [-3.0, 0.0], cov: 0.1}}
  target: {Gaussian: {mean: [3.0, 0.0], cov: 0.1}}
  dynamics: {sigma: 0.7}
  cost:
    - Kinetic: {R: 0.5}
    - Disc: {center: [0.0, 0.0], radius: 1.0, weight: 100.0, sharpness: 20.0}
  horizon: 1.0
