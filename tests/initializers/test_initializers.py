"""Any start serves any method that descends."""

import pytest
import torch
from support.runs import DIRECT, FIELDS, assert_same

import mfot_lightning as mfot
from mfot_lightning import initializers
from mfot_lightning.initializers.base import parse
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.ranks import ALONE

pytestmark = pytest.mark.usefixtures("small_results")
NOISE = mfot.LinearDynamics(sigma=0.7)
PROBLEM = mfot.Problem(mfot.Gaussian([0.0, 0.0], 0.2), mfot.Gaussian([2.0, 0.0], 0.2), NOISE)


class Arc(initializers.Initializer):
    """A detour that no method would choose, whose middle is at (1, 1)."""

    def flow(self, problem, seed):
        rng = sampling.generator(seed)
        t, z = sampling.uniform((4096,), rng), sampling.normal((4096, 2), rng)
        x = torch.stack([2 * t, 4 * t * (1 - t)], 1) + 0.2**0.5 * z
        drift = torch.stack([2 + 0 * t, 4 - 8 * t], 1) - 0.49 / 2 * z / 0.2**0.5
        return initializers.SampledFlow(t, x, drift)


@pytest.mark.parametrize("method", ["direct", "dgm", "admm"])
@pytest.mark.slow
def test_a_method_begins_on_the_flow_that_it_is_given(method):
    options = {"max_steps": 150, "warm_start": 150}
    if method != "direct":  # whose first iteration holds the whole start
        options = {
            "max_steps": 1,
            "learning_rate": 1e-9,
            "optimiser": "adam",
            "points": 64,
        }
    solution = mfot.solve(PROBLEM, method, initializer=Arc(), progress=False, **options)
    middle = solution.simulate(512, steps=2).positions[1].mean(0)
    assert middle.tolist() == pytest.approx([1, 1], abs=0.15)


@pytest.mark.parametrize(
    "start",
    ["BrownianBridges", "SchrodingerBridge(components=1)", "MixturePaths", "Lattice"]
    + ["Tubes(pairs=2, starts=2)"],
)
def test_each_flow_carries_the_mean_from_one_end_to_the_other(start):
    flow, rng = initializers.first_flow([parse(start)], PROBLEM, 0), sampling.generator(0)
    t, x, drift = flow.draw(3072, rng, ALONE)
    offsets = x - t[..., None] * x.new_tensor([2, 0])
    assert offsets.flatten(0, -2).mean(0).tolist() == pytest.approx([0, 0], abs=0.05)
    assert drift.flatten(0, -2).median(0).values.tolist() == pytest.approx([2, 0], abs=0.2)


def test_a_run_keeps_its_start_through_a_checkpoint_and_a_config(fit):
    options = DIRECT | {"warm_start": 4, "progress": False}
    start = initializers.BrownianBridges(batches=1)
    whole, usual = (
        mfot.solve(PROBLEM, max_steps=4, initializer=i, **options) for i in (start, None)
    )
    mfot.solve(PROBLEM, max_steps=2, initializer=start, folder="run", **options)
    resumed = mfot.solve(PROBLEM, max_steps=4, resume="run", progress=False)
    assert_same(resumed.policy.state_dict(), whole.policy.state_dict())
    assert not torch.equal(usual.policy.offset, whole.policy.offset)
    fit("-c", "lq_1d", "--model.initializer", str(start), "--folder", "cli")
    fit("-c", "cli/config.yaml", "--ckpt_path", "cli", "--folder", "cli", steps=4)
    saved = torch.load("cli/checkpoints/last.ckpt")["mfot"]["training"]["model"]
    assert parse(saved["initializer"]) == start


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("direct", {"initializer": "Tube"}, "Did you mean Tubes"),
        ("direct", {"initializer": "Tubes(start=3)"}, "Did you mean starts"),
        ("direct", {"initializer": "Tubes(starts=open('x'))"}, "plain values"),
        ("direct", {"initializer": "Tubes(3)"}, "by name"),
        ("direct", {"initializer": "Lattice"}, "Lattice cannot start.*plane"),
        ("direct", {"initializer": "Tubes", "warm_start": 0}, "needs a warm start"),
        ("dgm", FIELDS | {"initializer": "Tubes", "warm_start": 0}, "needs a warm start"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(method, options, words):
    line = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([1.0], 1.0))
    with pytest.raises(mfot.ProblemError, match=words):
        mfot.solve(line, method, max_steps=1, progress=False, **options)
