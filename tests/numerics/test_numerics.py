"""The numerical building blocks, against closed forms and convergence orders."""

import math

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.evaluation.metrics import wasserstein
from mfot_lightning.numerics import kde, mixtures, sampling, sde, transport
from mfot_lightning.numerics.neighbours import ball_volumes
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.numerics.soap import Soap
from mfot_lightning.simulation.simulator import draw_start_and_noise, follow


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("heun", 2)])
def test_weak_order_on_a_mean_field_ornstein_uhlenbeck_process(scheme, order):
    dynamics = mfot.LinearDynamics(A=-1.0, A_bar=0.5, sigma=0.8)
    problem = mfot.Problem(mfot.Gaussian([1.0], 0.5), mfot.Gaussian([0.0], 1.0), dynamics)
    exact = torch.tensor([math.exp(-0.5), 0.5 * math.exp(-2) + 0.32 * (1 - math.exp(-2))])

    def errors(steps):
        start, noise = draw_start_and_noise(problem, 256, steps, sampling.generator(0))
        times = sde.time_grid(1.0, steps, 0.5)
        *_, (x, _) = follow(problem, lambda t, x: 0 * x, start, times, noise, scheme)
        return (torch.stack([x.mean(), x.var(correction=0)]) - exact).abs()

    assert (errors(16) / errors(32)).log2().tolist() == pytest.approx([order] * 2, abs=0.15)


def test_matched_normals_have_exact_moments_and_spread_orthogonally():
    z = sampling.matched_normal(128, 12, sampling.generator(0))
    noise = sampling.spread_over_time(z, 6).permute(1, 0, 2).flatten(1)
    for each in (z, noise):
        torch.testing.assert_close(each.T @ each / 128, torch.eye(12).double())
        assert each.mean(0).abs().max() < 1e-12


@pytest.mark.parametrize("d", [1, 5])
def test_density_estimate_is_unbiased_on_a_gaussian(d):
    law = mfot.Gaussian([1e4] * d, [0.1 * (k + 1) for k in range(d)])
    x = law.sample(4096, sampling.generator(d))
    estimate, exact = kde.log_density_within(x, 1024), law.log_density(x)
    assert estimate.exp().mean().item() == pytest.approx(exact.exp().mean().item(), rel=0.02)
    assert estimate.mean().item() == pytest.approx(exact.mean().item(), abs=0.02)


def test_density_estimate_has_the_gradient_of_finite_differences():
    x = sampling.normal((2, 11, 2), sampling.generator(0)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: kde.log_density_within(x, 4, x.new_tensor([0.4, 0.7])), x
    )


def test_density_estimate_resolves_separate_modes():
    law = mfot.GaussianMixture([1, 2], [[-3.0], [3.0]], 0.2)
    sample, x = (
        law.even_sample(4096, sampling.generator(0)),
        torch.tensor([[-3.0], [0], [3]]).double(),
    )
    got, wanted = kde.log_density_at(sample, x).exp(), law.log_density(x).exp()
    torch.testing.assert_close(got, wanted, atol=0.03, rtol=0)


@pytest.mark.parametrize("dim", [1, 30, 60])
def test_a_kernel_estimate_of_a_gaussian_is_never_far_above_it(dim):
    law = mfot.Gaussian([0.0] * dim, 1.0)
    x = law.even_sample(4096, sampling.generator(0))
    assert -math.log(1025) < (kde.log_density_within(x, 1024) - law.log_density(x)).mean() < 0.5


@pytest.mark.parametrize("n", [2, 37, 64, 131])
def test_no_point_is_its_own_partner(n):
    x = torch.arange(n)[:, None]
    own = kde.over_partners(lambda blocks, *_: blocks[..., 0], x, x, None, 16)
    assert own.tolist() == list(range(n))
    met = kde.over_partners(lambda blocks, others, _: (blocks == others.mT).any(-1), x, x, None, 16)
    assert not met.any()


@pytest.mark.parametrize(("n", "size"), [(64, 2), (128, 4), (66, 2), (75, 3), (130, 5)])
def test_each_rank_sums_over_about_its_own_share_of_the_pairs(n, size):
    x, asked = sampling.normal((3, n, 2), sampling.generator(0)), []

    def distances(blocks, partners, _):
        asked.append(blocks.shape[1] * blocks.shape[2])
        return torch.cdist(blocks, partners).sum(-1)

    shares = [
        kde.over_partners(distances, x, x, None, 8, Ranks(rank, size)) for rank in range(size)
    ]
    assert max(asked) < n / size + 16
    torch.testing.assert_close(torch.cat(shares, -1), kde.over_partners(distances, x, x, None, 8))


def test_sinkhorn_measures_a_shift_in_the_papers_units_far_from_the_origin():
    x = sampling.matched_normal(200, 2, sampling.generator(0)) + 1e3
    shift = torch.tensor([0.6, 0.8]).double().requires_grad_()
    squared = transport.sinkhorn_divergence(x + shift, x, alpha=1.0)
    assert squared.item() == pytest.approx(1.0, rel=0.03)
    torch.testing.assert_close(torch.autograd.grad(squared, shift)[0], 2 * shift, rtol=0.1, atol=0)


def test_sinkhorn_survives_what_geomloss_does_not():
    same = torch.ones(8, 2).double()
    with torch.no_grad():
        assert transport.sinkhorn_divergence(same, same, 0.1).item() == pytest.approx(0, abs=1e-9)
        assert not torch.is_grad_enabled()
    assert transport.sinkhorn_divergence(same * math.inf, same, 0.1).isnan()


@pytest.mark.parametrize("d", [1, 3])
def test_exact_w2_of_a_dilation(d):
    x = sampling.matched_normal(300, d, sampling.generator(0))
    assert wasserstein(1e6 + 1.5 * x, 1e6 + x.flip(0)) == pytest.approx(0.5 * d**0.5, rel=1e-6)


def test_mixture_fit_finds_the_components():
    law = mfot.GaussianMixture([0.3, 0.7], [[-2.0], [1.5]], [0.16, 0.09])
    x = law.even_sample(2048, sampling.generator(0))
    weights, means, covs = mixtures.fit(x, x.std(0))
    order = means[:, 0].argsort()
    for got, wanted in zip((weights, means, covs), law.components(), strict=True):
        torch.testing.assert_close(got[order], wanted, atol=0.01, rtol=0)


def test_soap_solves_a_correlated_problem_that_adam_cannot_in_the_same_steps():
    rng = sampling.generator(0)
    turn = torch.linalg.qr(sampling.normal((10, 10), rng)).Q
    features = turn * torch.logspace(-0.8, 0.5, 10).double() @ turn.T
    answer = sampling.normal((10, 3), rng)

    def error(optimiser):
        weight = torch.zeros_like(answer, requires_grad=True)
        steps = optimiser([weight], lr=0.1)
        for k in range(600):
            steps.param_groups[0]["lr"] = 0.05 * (1 - k / 600)
            weight.grad = features.T @ features @ (weight.detach() - answer)
            steps.step()
        return (weight - answer).norm().item()

    assert error(Soap) < error(torch.optim.Adam) / 5


def test_a_subclass_that_changes_a_law_loses_its_closed_forms():
    class Folded(mfot.Gaussian):
        def sample(self, n, generator):
            return super().sample(n, generator).abs()

    law = Folded([0.0], 1.0)
    assert law.components() is None
    assert law.moments()[0].item() == pytest.approx((2 / math.pi) ** 0.5, abs=0.02)
    assert law.even_sample(64, sampling.generator(0)).min() >= 0


def test_refined_noise_is_standard_and_merges_back_to_its_total():
    rng = sampling.generator(0)
    total = sampling.normal((20000, 2), rng)
    z = sde.refined_noise(total, 4, rng)
    torch.testing.assert_close(z.flatten(1).cov(), torch.eye(4).double(), atol=0.03, rtol=0)
    torch.testing.assert_close(sde.merged_noise(z, torch.ones(4).double(), 4)[0], total)
    lengths = torch.tensor([1.0, 3.0, 2.0, 2.0]).double()
    increments = (z * lengths.sqrt()[:, None, None]).unflatten(0, (2, 2)).sum(1)
    torch.testing.assert_close(2 * sde.merged_noise(z, lengths, 2), increments)


def test_a_boundary_grid_shrinks_its_steps_towards_the_thinner_layer():
    times = sde.boundary_grid(3.0, 128, (0.1, 1e-4))
    assert times[0] == 0 and times[-1] == 3 and (times.diff() > 0).all()
    feedback = times.diff() / (3 - times[1:] + 1e-4)  # an even grid's would reach 234
    assert feedback.max() < 0.5
    torch.testing.assert_close(sde.boundary_grid(3.0, 64, (0.1, 1e-4)), times[::2])


@pytest.mark.parametrize("seed", range(12))
def test_two_modes_are_found_among_coordinates_that_have_none(seed):
    rng = sampling.generator(seed)
    x = 0.45 * sampling.normal((4096, 12), rng)
    x[:, 0] += 4 * (sampling.uniform((4096,), rng) < 0.7)
    weights = mixtures.best_fit(x, rng)[0].weights
    assert weights.sort().values.tolist() == pytest.approx([0.3, 0.7], abs=0.03)


def test_a_ball_has_its_volume_in_any_dimension():
    three, eight = torch.tensor([3.0, 8.0], dtype=torch.float64)
    volumes = [ball_volumes(three, dim).item() for dim in (1, 2, 3)]
    assert volumes == pytest.approx([6, 9 * math.pi, 36 * math.pi])
    ratio = ball_volumes(eight, 1000) / ball_volumes(eight, 998)
    assert ratio.item() == pytest.approx(2 * math.pi * 8**2 / 1000)
