"""Problems with a terminal cost, and their optima from outside the library."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import logsumexp

import mfot_lightning as mfot


def wells(x):
    return 2 * (x[..., 0] ** 2 - 2) ** 2 + x[..., 0]


def two_wells(dim=1):
    start, noise = mfot.Gaussian([0.2] * dim, 0.3), mfot.LinearDynamics(sigma=0.7)
    return mfot.Problem(start, dynamics=noise, terminal_cost=mfot.Potential(wells))


def two_wells_optimum():
    """By Hopf and Cole, u(0, x) is -sigma^2 log E exp(-g(x + sigma Z) / sigma^2)."""
    z = np.linspace(-8, 8, 801)
    log_p = -(z**2) / 2 - logsumexp(-(z**2) / 2)
    ends = 0.2 + 0.3**0.5 * z[:, None] + 0.7 * z
    return -0.49 * np.exp(log_p) @ logsumexp(log_p - wells(ends[..., None]) / 0.49, axis=1)


def soft(dim=1, sigma=0.0, weight=3.0):
    last = mfot.RelativeEntropy(mfot.Gaussian([2.0] * dim, 0.3), weight)
    noise = mfot.LinearDynamics(sigma=sigma)
    return mfot.Problem(mfot.Gaussian([0.0] * dim, 1.0), dynamics=noise, terminal_cost=last)


def soft_optimum(weight=3.0):
    """The cost, the final mean and the final deviation, for each coordinate with no noise."""

    def cost(end):
        mean, deviation = end
        divergence = (deviation**2 + (mean - 2) ** 2) / 0.3 - 1 - np.log(deviation**2 / 0.3)
        return (mean**2 + (deviation - 1) ** 2 + weight * divergence) / 2

    best = minimize(cost, [1.0, 1.0], method="Nelder-Mead", tol=1e-10)
    return best.fun, *best.x


def riccati_optimum(problem):
    """For Kinetic and QuadraticState: one Riccati equation for the spread, and one for the mean."""
    (kinetic, state), (last,), law = problem.cost, problem.terminal_cost, problem.dynamics
    eye = np.eye(problem.dim)
    A, A_bar, B, R, Q, Q_bar, G, G_bar = (
        each.numpy() if each.ndim == 2 else each.numpy() * eye
        for each in (law.A, law.A_bar, law.B, kinetic.R, state.Q, state.Q_bar, last.Q, last.Q_bar)
    )

    def backwards(A, Q, G):
        def rate(_, y):
            P = y[1:].reshape(eye.shape)
            change = A.T @ P + P @ A + Q - P @ B @ np.linalg.solve(R, B.T) @ P
            return [2 * (P * problem.diffusion.numpy()).sum(), *change.flat]

        y = solve_ivp(rate, (0, problem.horizon), [0, *G.flat], rtol=1e-10, atol=1e-12).y[:, -1]
        return y[0], y[1:].reshape(eye.shape)

    (noise, P), (_, P_bar) = backwards(A, Q, G), backwards(A + A_bar, Q + Q_bar, G + G_bar)
    mean, cov = (each.numpy() for each in problem.initial.moments())
    return noise + (P * cov).sum() + mean @ P_bar @ mean
