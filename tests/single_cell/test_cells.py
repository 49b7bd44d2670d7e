"""Results by the cells' names, on lineages that are known."""

import math
from pathlib import Path
from types import SimpleNamespace

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import timer
from scipy import sparse, stats
from support.growing import two_clusters

import mfot_lightning as mfot
from mfot_lightning.numerics.neighbours import Blocks

KINDS = ["stem", "up", "down/left"]


def branching(n=400, seed=0):
    """Stem cells go up if their second coordinate is above 0.1, and else down."""
    rng = np.random.default_rng(seed)
    day, bias = np.repeat([2, 4, 6], n), rng.normal(0, 0.4, 3 * n)
    side = np.where(bias > 0.1, 1, -1)
    x = np.column_stack([day + rng.normal(0, 0.3, 3 * n), bias + side * (day - 2) * 0.6])
    kind = np.where(day == 2, "stem", np.where(side > 0, *KINDS[1:]))
    genes = rng.poisson(2, (3 * n, 5)).astype(float)
    genes[:, 1], genes[:, 3], genes[:, 4] = rng.poisson(np.exp(2 * bias)), 7, 9 * day
    obs = pd.DataFrame({"day": day, "cell_type": pd.Categorical(kind, KINDS), "side": side})
    obs.index = [f"cell{i}" for i in range(3 * n)]
    data = anndata.AnnData(sparse.csr_matrix(genes), obs, obsm={"X_pca": x, "X_umap": -x})
    return data[rng.permutation(3 * n)].copy()


@pytest.fixture(scope="module")
def solved():
    data = branching()
    problem = mfot.Problem.from_cells(data, "day", noise=0.05)
    return mfot.solve(problem, "bridge", progress=False), data


@pytest.fixture
def cells(solved):
    return mfot.Cells(solved[0], solved[1].copy(), draws=32)


def test_fates_and_ancestors_go_to_the_right_cells_in_any_order(solved):
    solution, data = solved
    solution.save("cells.ckpt")
    other = anndata.concat([data[::-1], branching(1)[:1].copy()], index_unique=None)
    other.obs_names = [*data.obs_names[::-1], "stranger"]
    cells = mfot.Cells(mfot.load("cells.ckpt"), other, draws=32)
    cells.annotate("cell_type")
    other.write_h5ad("cells.h5ad")
    back = anndata.read_h5ad("cells.h5ad")
    fates, obs = back.obsm["mfot_fates"], back.obs
    assert list(fates.columns) == ["up", "down|left"] and fates.loc["stranger"].isna().all()
    np.testing.assert_allclose(fates.sum(axis=1)[:-1], 1)
    assert ((fates["up"] > 0.5) == (obs["side"] > 0))[obs["day"] == 2].mean() > 0.93
    assert (obs["mfot_fate"] == "up")[:-1].equals(
        (fates["up"] > fates["down|left"])[:-1].rename("mfot_fate")
    )
    np.testing.assert_allclose(obs["mfot_growth_rate"][:-1], 0, atol=1e-9)
    came = cells.ancestors("side")[1][obs["day"] == 6].drop("stranger", errors="ignore")
    assert ((came > 0.5) == (obs["side"][came.index] > 0)).mean() > 0.9


def test_any_cell_has_a_fate_at_any_time(cells):
    x = pd.DataFrame({"X_pca_0": 3.0, "X_pca_1": [1.1, -0.9]}, ["high", "low"])
    assert cells.fates_of(x, 3, "cell_type")["up"].to_dict() == pytest.approx(
        {"high": 1, "low": 0}, abs=0.02
    )


def test_tables_couplings_and_fates_agree(cells):
    obs, table = cells.data.obs, cells.transitions("cell_type", 2, 6)
    coupling = cells.coupling(2, 6)
    first, last = (obs[obs["day"] == day] for day in (2, 6))
    assert sparse.isspmatrix_csr(coupling) and coupling.shape == (len(first), len(last))
    np.testing.assert_allclose(coupling.sum(1), 1 / len(first))
    assert np.abs(coupling.sum(0) - 1 / len(last)).sum() < 0.1
    up = len(first) * coupling @ (last["cell_type"] == "up").to_numpy(float)
    np.testing.assert_allclose(up, cells.fates("cell_type")["up"][first.index])
    assert table.loc[("stem", "up"), "share"] == pytest.approx(up.mean())
    assert cells.transitions("cell_type", 6, 2)["share"].tolist() == pytest.approx([1, 1])


def test_an_interval_is_about_that_of_counting_the_cells(cells):
    share, low, high = cells.transitions("cell_type", 2, 4, 400).loc["stem", "up"]
    counted = 2 * 1.96 * math.sqrt(share * (1 - share) / 400)
    assert low < stats.norm.sf(0.25) < high and counted < high - low < 1.7 * counted


def test_the_gene_behind_a_fate_comes_first_and_one_of_the_day_does_not_count(cells):
    table = cells.drivers("cell_type", "up")
    assert table.index[0] == "1" and table["q"]["1"] < 1e-9 and table["q"][["0", "2"]].min() > 0.01
    assert table.loc[["3", "4"]].isna().all(axis=None)
    early = (cells.data.obs["day"] == 2).to_numpy()
    gene, fate = cells.data.X[early, 1].toarray()[:, 0], cells.fates("cell_type")["up"][early]
    row, exact = cells.drivers("cell_type", "up", 2).loc["1"], stats.pearsonr(gene, fate)
    assert list(row[:3]) == pytest.approx([exact.statistic, *exact.confidence_interval()])


def test_the_figures_show_the_masses_the_direction_and_words_as_they_are(cells):
    labels = cells.data.obs["cell_type"].cat.rename_categories({"up": r"$\up"})
    sankey = cells.sankey(labels)
    sankey.savefig("sankey.png")
    heights = [-bar.get_height() for bar in sankey.axes[0].patches]
    counts = cells.data.obs.groupby(["day", "cell_type"], observed=True).size() / 400
    assert heights == pytest.approx(counts.tolist())
    assert r"$\up" in [text.get_text() for text in sankey.legends[0].get_texts()]
    arrows = cells.flow("X_umap", "cell_type").axes[0].collections[-1]
    assert (arrows.U < 0).all()


def test_a_missing_label_is_counted_apart(cells, solved):
    labels = cells.data.obs["cell_type"].astype("string").replace("up", pd.NA)
    assert set(cells.fates(labels).columns) == {"down/left", "unlabelled"}
    with pytest.raises(mfot.ProblemError, match="no label for row"):
        solved[0].transitions(labels, labels)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda cells: cells.fates("celltype"), "Did you mean cell_type"),
        (lambda cells: cells.fates(cells.data.obs_names), "the limit is 256"),
        (lambda cells: cells.fates([1, 2]), "each of the 1,200 cells"),
        (lambda cells: cells.coupling(2, 5), "measured: 2, 4, 6"),
        (lambda cells: cells.coupling(0, 2), "between 2 and 6"),
        (lambda cells: cells.coupling(4, 2), "before end"),
        (lambda cells: cells.drivers("cell_type", "stem"), "The fates are"),
        (lambda cells: cells.flow("X_tsne"), "has no 'X_tsne'"),
        (lambda cells: mfot.Cells(cells.solution, cells.data[1:]), "has no cell named"),
        (lambda cells: mfot.Cells(cells.solution, np.ones(3)), "an AnnData or a data frame"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(cells, ask, words):
    with pytest.raises(mfot.ProblemError, match=words):
        ask(cells)


@pytest.mark.slow
def test_a_data_frame_gets_growth_rates_by_any_method():
    table = two_clusters(150)
    problem = mfot.Problem.from_cells(table, "day", growth=mfot.Growth(masses=[2, 3]))
    solution = mfot.solve(problem, "direct", iterations=1, progress=False)
    mfot.Cells(solution, table, draws=8).annotate("kind")
    means = table.groupby("kind")[["mfot_growth_rate", "mfot_fates_B"]].mean()
    np.testing.assert_allclose(means, [[0, 0], [math.log(2) / 2, 1]], atol=0.04)


def test_blocks_find_near_neighbours_both_ways():
    x, y = torch.randn(2, 3000, 3, generator=torch.Generator().manual_seed(0)).double() + 1e6
    (ahead, back), distances = Blocks(y).links(x), torch.cdist(x - 1e6, y - 1e6)
    assert (ahead == distances.argmin(1)).double().mean() > 0.9
    assert (back == distances.argmin(0)).double().mean() > 0.9


def test_the_command_writes_a_new_file_and_reads_no_layer(command, small_results):
    data = branching(100)
    data.layers["spliced"] = data.X.copy()
    data.write_h5ad("cells.h5ad")
    with h5py.File("cells.h5ad", "r+") as file:
        del file["layers/spliced/indptr"]  # so that reading it would fail
    before = Path("cells.h5ad").read_bytes()
    said = command("solve", "cells.h5ad", "--time", "day", "--prior", 0.2, "--folder", "run").out
    assert "X_pca_0, X_pca_1" in said and "Groups: cell_type" in said and "Growth: on" in said
    assert Path("cells.h5ad").read_bytes() == before
    with h5py.File("run/cells_mfot.h5ad") as file:
        obs, fates = (anndata.io.read_elem(file[key]) for key in ("obs", "obsm/mfot_fates"))
        assert "spliced" in file["layers"]
    assert ((fates["up"] > 0.5) == (obs["side"] > 0))[obs["day"] == 4].mean() > 0.85
    assert obs["mfot_growth_rate"].mean() == pytest.approx(0.2, abs=0.03)
    assert pd.read_csv("run/transitions.csv")["share"].sum() == pytest.approx(1)
    assert Path("run/figures/sankey.png").exists() and mfot.load("run").problem.start_time == 2
    refused = command("solve", "cells.h5ad", "--time", "day", "--groups", "kind", status=2)
    assert "no column 'kind'" in refused.err


def test_legs_share_a_limit_on_the_time_and_an_unfinished_answer_warns(
    solved, monkeypatch, small_results
):
    """On a clock that ticks once in each round."""
    from mfot_lightning.solvers.mixture_bridge.search import Search

    now, advance = [0.0], Search.advance

    def ticking(*arguments):
        now[0] += 1
        return advance(*arguments)

    monkeypatch.setattr("mfot_lightning.evaluation.report._weigh", lambda *_: {})
    monkeypatch.setattr(Search, "advance", ticking)
    monkeypatch.setattr(timer, "time", SimpleNamespace(monotonic=lambda: now[0]))
    problem, data = solved[0].problem, solved[1]
    solution = mfot.solve(problem, "auto", max_seconds=5.5, folder="run", progress=False)
    assert [leg.info["steps"] for leg in solution.legs] == [3, 3]
    for ask in (lambda: solution.transport([[2.0, 0.0]]), lambda: mfot.Cells(solution, data)):
        with pytest.warns(UserWarning, match="stopped before it had finished"):
            ask()
    assert mfot.solve(problem, "bridge", resume="run", progress=False).info["finished"]


def test_the_noise_of_a_known_bridge_is_chosen():
    """Halfway, a bridge between two standard Gaussians has the variance (1 + √(1 + σ⁴)) / 2."""
    rng = np.random.default_rng(0)
    for sigma in (1.0, 2.0):
        variances = 1, (1 + math.sqrt(1 + sigma**4)) / 2, 1
        laws = {t: rng.normal(0, v**0.5, (1500, 8)) for t, v in enumerate(variances)}
        problem, options = mfot.Problem.from_snapshots(laws), {"components": 1, "progress": False}
        assert mfot.choose_noise(problem, [0.25, 1, 2, 4], points=1500, **options)["sigma"] == sigma
