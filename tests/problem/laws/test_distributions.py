"""Every law's density, samples and moments agree with each other."""

import math

import numpy as np
import pytest
import torch
from PIL import Image
from torch import distributions as D

from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.io import images
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import mean_and_covariance
from mfot_lightning.problem import Gaussian, GaussianMixture, ImageDensity, Problem, Uniform
from mfot_lightning.problem.laws.torch_distribution import TorchDistribution

T = torch.tensor
COV = [[0.6, 0.2], [0.2, 0.4]]
MEANS = T([[-2.0, 0.0], [1.0, 1.0]])
CHOICE = D.Categorical(T([0.3, 0.7]))
LAWS = {
    "gaussian": Gaussian([1, -1], COV),
    "mixture": GaussianMixture([3, 7], MEANS, [COV, 0.2]),
    "uniform": Uniform([-1, 0], [2, 1]),
    "image": ImageDensity([[0, 1, 0, 4], [2, 0, 0, 1]], [-2, 0], [2, 3]),
    "batch of normals": D.Normal(T([0.0, 1.0]), T([1.0, 0.5])),
    "multivariate normal": D.MultivariateNormal(T([1.0, -1.0]), T(COV)),
    "low rank": D.LowRankMultivariateNormal(T([0.0, 1.0]), T([[0.5], [0.5]]), T([0.3, 0.2])),
    "torch mixture": D.MixtureSameFamily(CHOICE, D.Independent(D.Normal(MEANS, 0.5), 1)),
    "laplace mixture": D.MixtureSameFamily(CHOICE, D.Independent(D.Laplace(MEANS, 0.4), 1)),
    "laplace": D.Independent(D.Laplace(T([0.0, 1.0]), 0.5), 1),
    "gamma": D.Gamma(T([3.0, 4.0]), 3.0),
    "torch uniform": D.Uniform(T([-1.0, 0.0]), T([2.0, 1.0])),
    "transformed": D.TransformedDistribution(
        D.Uniform(torch.zeros(2), 1.0), D.AffineTransform(1.0, 2.0)
    ),
}
CELL = 0.04
AXIS = torch.arange(-7 + CELL / 2, 7, CELL, dtype=torch.float64)
GRID = torch.cartesian_prod(AXIS, AXIS)


def end(law):
    return TorchDistribution(law) if isinstance(law, D.Distribution) else law


@pytest.mark.parametrize("name", LAWS)
def test_the_density_has_unit_mass_and_the_moments_of_the_samples(name):
    law = end(LAWS[name])
    mass = law.log_density(GRID).exp() * CELL**2
    assert mass.sum() == pytest.approx(1, abs=0.01)
    integrated = mean_and_covariance(GRID, mass / mass.sum())
    for draw in (law.sample, law.even_sample):
        x = draw(20_000, sampling.generator(0))
        assert (x.shape, x.dtype) == ((20_000, 2), torch.float64)
        assert law.log_density(x).isfinite().all()
        for drawn, stated, exact in zip(
            mean_and_covariance(x), law.moments(), integrated, strict=True
        ):
            assert torch.allclose(drawn, exact, atol=0.06)
            assert torch.allclose(stated, exact, atol=0.06 if not law.latent_dim else 0.02)


@pytest.mark.parametrize("name", LAWS)
def test_the_seed_fixes_the_sample_and_global_state_is_untouched(name):
    before = torch.get_rng_state()
    law = end(LAWS[name])
    a, b, c = (law.sample(5, sampling.generator(seed)) for seed in (1, 1, 2))
    assert torch.equal(a, b) and not torch.equal(a, c)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("name", LAWS)
def test_the_density_follows_the_shape_and_type_of_x(name):
    log_m = end(LAWS[name]).log_density(torch.ones(3, 4, 2))
    assert (log_m.shape, log_m.dtype) == ((3, 4), torch.float32)


@pytest.mark.parametrize(
    "name", ["batch of normals", "multivariate normal", "low rank", "torch mixture"]
)
def test_torch_gaussians_give_their_components(name):
    x = sampling.normal((9, 2), sampling.generator(0))
    expected = LAWS[name].log_prob(x.float()).reshape(9, -1).sum(1)
    mixture = GaussianMixture(*end(LAWS[name]).components())
    assert torch.allclose(mixture.log_density(x).float(), expected, atol=1e-4)


def test_an_even_sample_of_a_torch_gaussian_has_exact_moments():
    law = end(LAWS["multivariate normal"])
    drawn = mean_and_covariance(law.even_sample(64, sampling.generator(0)))
    assert all(torch.allclose(a, b) for a, b in zip(drawn, law.moments(), strict=True))


def test_scalar_and_batch_shapes_are_coordinates():
    assert Problem(D.Normal(0.0, 1.0), D.Beta(2.0, 3.0)).dim == 1
    assert end(D.Gamma(torch.ones(2, 3), 1.0)).dim == 6
    pair = end(D.MultivariateNormal(MEANS, T(COV)))
    assert torch.allclose(pair.moments()[1].float(), torch.block_diag(T(COV), T(COV)))


def test_outside_the_support_the_density_is_zero_with_a_finite_gradient():
    x = T([[-1.0], [2.0]], dtype=torch.float64, requires_grad=True)
    log_m = end(D.LogNormal(0.0, 1.0)).log_density(x)
    assert log_m[0] == -math.inf
    assert torch.autograd.grad(log_m.exp().sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("law", [D.Poisson(3.0), D.Dirichlet(torch.ones(3)), CHOICE])
def test_discrete_and_flat_laws_have_samples_but_no_density(law):
    law = Problem(law, law).initial
    assert not law.has_density
    assert law.moments()[0].isfinite().all()
    with pytest.raises(UnsupportedProblemError, match="no density"):
        law.log_density(torch.ones(1, law.dim))


@pytest.mark.parametrize(
    ("mode", "suffix"), [("L", "png"), ("RGB", "bmp"), ("P", "gif"), ("1", "png"), ("I;16", "png")]
)
def test_a_picture_is_upright_and_bright_pixels_hold_the_mass(tmp_path, mode, suffix):
    pixels, path = np.array([[0, 255], [0, 0]], np.uint8), tmp_path / f"a.{suffix}"
    deep = Image.fromarray(pixels.astype(np.uint16) * 200)
    (deep if mode == "I;16" else Image.fromarray(pixels).convert(mode)).save(path)
    assert ImageDensity(path).moments()[0].tolist() == pytest.approx([0.75, 0.75])
    assert ImageDensity(path, invert=True).moments()[0].tolist() == pytest.approx([5 / 12] * 2)


def test_transparent_pixels_hold_no_mass():
    picture = Image.fromarray(np.array([[[0, 0, 0, 0], [0, 0, 0, 255]]], np.uint8))
    assert ImageDensity(picture, invert=True).moments()[0].tolist() == [0.75, 0.5]


def test_large_pictures_are_reduced_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_SIDE", 2)
    assert ImageDensity([[1, 3, 0, 0]]).image.tolist() == [[2, 0]]
    monkeypatch.setattr(images, "MAX_PIXELS", 8)
    Image.new("L", (3, 3)).save(tmp_path / "a.png")
    with pytest.raises(ProblemError, match="more than 8 pixels"):
        ImageDensity(tmp_path / "a.png")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian([0, 0], [[1, 2], [2, 1]]), "cov must be positive definite"),
        (lambda: Gaussian([0, 0], [[1, 0.5], [0, 1]]), "cov must be symmetric"),
        (lambda: Gaussian([0, 0], [1, 1, 1]), r"cov has shape \(3, 3\)"),
        (lambda: Gaussian([0, math.nan], 1), "mean holds NaN"),
        (lambda: Gaussian([[0, 0]], 1), "mean must be a flat list"),
        (lambda: Gaussian(np.zeros(10**5), 1), "limit is 4,096"),
        (lambda: GaussianMixture([1, 1], [[0]], 1), "one mean and one cov for each weight"),
        (lambda: GaussianMixture([1, 1], [[0], [1]], [1, -1]), "component 1"),
        (lambda: GaussianMixture([1] * 20, np.zeros((20, 4000)), 1), "fewer components"),
        (lambda: Uniform([0, 1], [1, 1]), "low < high"),
        (lambda: end(D.Cauchy(0.0, 1.0)), "Cauchy has no finite variance"),
        (lambda: ImageDensity([[0, 0]]), "blank"),
        (lambda: ImageDensity([[1, -1]]), "zero or positive"),
        (lambda: ImageDensity([[1]], [0], [1]), "length 2"),
        (lambda: ImageDensity(__file__), "cannot be read as a picture"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ProblemError, match=message):
        build()
