"""`mfot solve`, and what the other commands share with it."""

import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from PIL import Image
from support.runs import assert_same

import mfot_lightning as mfot
from mfot_lightning.cli import results
from mfot_lightning.solvers.grid import solver as grid_solver
from mfot_lightning.storage.building import from_plain

pytestmark = pytest.mark.usefixtures("small_results")


@pytest.fixture(autouse=True)
def tables():
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    before = pd.DataFrame({"cell_id": [f"{k:04}" for k in range(200)], "east": x, "north": y})
    before = before.assign(kind=np.where(x > 0, "=A1", "left"))
    before.to_csv("before.csv", index=False)
    after = before.assign(east=x + 4, north=y - 1)
    after[["north", "east"]].to_csv("after.csv", index=False, sep=";", decimal=",")
    days = {"day 2": before, "day 7": after.assign(north=y + 3), "day 4": after}
    pd.concat(days, names=["day"]).reset_index(0).to_csv("days.csv", index=False)
    return before


@pytest.fixture
def stated(command):
    def call(line):
        config = yaml.safe_load(command("solve", *line.split(), "--print_config").out)
        return from_plain(config["problem"], trust=True)

    return call


@pytest.mark.usefixtures("real_results")
def test_two_tables_give_everything_and_a_config_that_repeats_it(command, tables, monkeypatch):
    printed = command("solve", "before.csv", "after.csv", "--folder", "run", "--strict")
    assert "Coordinates: east, north\nOther columns: cell_id, kind" in printed.out
    assert json.loads(Path("run/report.json").read_text())["cost"] == pytest.approx(8.5, rel=0.01)
    assert "Kinetic" in Path("run/report.html").read_text("utf-8")
    assert Path("run/figures/density.png").is_file()
    moved = pd.read_csv("run/moved.csv", dtype={"cell_id": str})
    assert list(moved) == ["cell_id", "kind", "east", "north"]
    assert moved.cell_id.equals(tables.cell_id) and set(moved.kind) == {"'=A1", "left"}
    miss = moved[["east", "north"]] - tables[["east", "north"]] - [4, -1]
    assert np.sqrt(miss.pow(2).mean()).max() < 0.1

    first = mfot.load("run")
    monkeypatch.chdir("run")
    monkeypatch.setattr("mfot_lightning.api.folders.write_figures", lambda *_: False)
    command("fit", "--config", "config.yaml", "--folder", "again")
    assert_same(mfot.load("again").policy.state_dict(), first.policy.state_dict())


def test_one_table_with_times_moves_its_first_rows_to_each(command, tables, monkeypatch):
    monkeypatch.setattr(results, "page_of", lambda *_: b"")
    command("solve", "days.csv", "--time", "day", "--method", "bridge", "--folder", "run")
    assert list(mfot.load("run").problem.laws) == [0, 2, 5]
    moved = pd.read_csv("run/moved.csv").groupby("day")[["east", "north"]].mean()
    expected = tables[["east", "north"]].mean().to_numpy() + [[4, -1], [4, 3]]
    assert list(moved.index) == ["day 4", "day 7"] and np.allclose(moved, expected, atol=0.05)


def test_the_flags_state_the_problem(stated):
    line = "before.csv after.csv --noise 0.3 --horizon 2 --congestion 4 --aversion 2 --entropy 0.1"
    problem = stated(line)
    assert problem.term_names == ["Congestion", "Aversion", "Entropy"]
    crowding = problem.cost[0]
    assert (crowding.R * crowding.c, crowding.R, crowding.gamma) == (0.5, 2, 1)
    assert (problem.horizon, problem.sigma[0, 0].item()) == (2, 0.3)
    assert list(stated("before.csv after.csv before.csv --times 3 4 9").laws) == [0, 1, 6]
    left = stated("days.csv --time day --where kind=left --columns north")
    assert left.columns == ("north",) and 50 < len(left.target.points) < 150
    assert stated("before.csv after.csv --problem.dynamics.A -1").dynamics.A == -1


def test_a_floor_plans_weight_and_noise_suit_any_units(stated, tables):
    plan = np.full((20, 40), 255, np.uint8)
    plan[:15, 19:21] = 0
    Image.fromarray(plan).save("plan.png")
    for name, east in (("a.csv", 0), ("b.csv", 4)):
        (100 * (tables[["east", "north"]] + [east, -east / 4])).to_csv(name, index=False)
    small = stated("before.csv after.csv --floor plan.png --extent -2 -2 6 2")
    large = stated("a.csv b.csv --floor plan.png --extent -200 -200 600 200 --horizon 100")
    assert small.cost[1].bounds().flatten().tolist() == pytest.approx([1.8, -1, 2.2, 2])
    assert large.cost[1].weight == pytest.approx(small.cost[1].weight)  # the speeds are the same
    assert small.noise_dim and large.sigma[0, 0] == pytest.approx(10 * small.sigma[0, 0])
    assert not stated("a.csv b.csv --floor plan.png --extent 0 0 1 1 --noise 0").noise_dim
    Path("wall.wkt").write_text("LINESTRING (2 -1, 2 2)")
    wall = stated("before.csv after.csv --floor wall.wkt --thickness 0.4 --wall_weight 7").cost[1]
    assert wall.weight == 7 and wall.bounds()[:, 0].tolist() == pytest.approx([1.8, 2.2])


def test_dates_and_codes_are_labels_but_numbers_with_units_are_a_fault(command, stated, tables):
    tables.assign(seen="2024-03-01", well="3B", notes="").to_csv("a.csv", index=False)
    assert stated("a.csv a.csv").columns == ("east", "north")
    tables.assign(up="3 m").to_csv("a.csv", index=False)
    assert "'up' holds '3 m'" in command("solve", "a.csv", "a.csv", status=2).err


def test_tables_with_other_names_are_taken_in_order_with_a_note(command, tables):
    tables.rename(columns={"east": "x1", "north": "y1"}).to_csv("other.csv", index=False)
    printed = command("solve", "before.csv", "other.csv", "--print_config")
    assert "['x1', 'y1'] stand for ['east', 'north']" in printed.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("before.csv", "two tables or more"),
        ("before.csv afer.csv", "Did you mean after.csv"),
        ("before.csv after.csv --time day", "--time takes one table"),
        ("days.csv --time days", "Did you mean day"),
        ("days.csv --time kind", "cannot be put in order"),
        ("days.csv --time day --where day=4", "is never 4"),
        ("days.csv --time day --where day", "COLUMN=VALUE"),
        ("before.csv after.csv --times 1 1", "rising"),
        ("before.csv after.csv --horizon 0", "--horizon must be greater than 0"),
        ("before.csv after.csv --noise -1", "--noise must be at least 0"),
        ("before.csv after.csv --nose 1", "Did you mean --noise"),
        ("before.csv after.csv --extent 0 0 1 1", "give it as --floor"),
        ("before.csv after.csv --floor after.csv --extent 0 0 1 1", "A floor plan is a picture"),
        ("before.csv after.csv --floor after.csv --columns east", "2 coordinates"),
        ("before.csv after.csv --format eps", "png, pdf, svg"),
        ("before.csv after.csv --animation a.avi", ".gif"),
        ("before.csv after.csv --model.width 3", "name a method"),
        ("heavy.csv heavy.csv", "pass --weights weight), and not a coordinate"),
        ("heavy.csv heavy.csv", "with --columns 'x [m]' y."),
        ("before.csv after.csv --weights north", "is negative"),
    ],
)
def test_mistakes_get_one_line_before_any_training(command, line, message):
    Path("heavy.csv").write_text("x [m],y,weight\n0.5,1.5,2\n")
    [printed] = command("solve", *line.split(), status=2).err.splitlines()
    assert message in printed and not Path("lightning_logs").exists()


def test_every_command_takes_a_run_bare_by_flag_or_as_last(fit, command, monkeypatch):
    fit("--config", "lq_1d")
    run, seen = "lightning_logs/version_0", []
    monkeypatch.setattr("mfot_lightning.cli.outputs.write_page", lambda runs, _: seen.extend(runs))
    monkeypatch.setattr("mfot_lightning.figures.standard.encoded_figures", lambda *_: {})
    monkeypatch.setattr(mfot.Solution, "export", lambda *_: None)
    for name in ("validate", "test", "predict", "figures", "report", "export"):
        for words in ([run], ["--ckpt_path", run], ["last"]):
            command(name, *words)
        assert "lightning_logs/version_0" in command(name, status=2).err
    assert seen == ["version_0"] * 3
    assert "one run" in command("test", run, "--ckpt_path", run, status=2).err
    command("fit", run, "--trainer.max_steps", 4)
    assert mfot.load("last").info["steps"] == 4


def test_figures_in_the_chosen_formats_and_resolution(command):
    ends = mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0)
    mfot.solve(mfot.Problem(*ends), "reference").save("exact.ckpt")
    command("figures", "exact.ckpt", "--format", "png", "pdf", "svg", "--dpi", 50)
    assert Path("figures/paths.pdf").read_bytes().startswith(b"%PDF")
    assert b"<svg" in Path("figures/control.svg").read_bytes()
    assert Image.open("figures/density.png").info["dpi"][0] == pytest.approx(50, abs=0.1)


def test_predict_writes_chosen_rows_ends_with_their_labels(command, tables):
    ends = mfot.Gaussian([0.0, 0.0], 1.0), mfot.Gaussian([4.0, -1.0], 1.0)
    mfot.solve(mfot.Problem(*ends), "reference").save("exact.ckpt")
    chosen = ["--where", "day=day 2", "--where", "kind=left"]
    command("predict", "exact.ckpt", "--start", "days.csv", *chosen, "--ends", "-o", "ends.csv")
    moved, start = pd.read_csv("ends.csv", dtype={"cell_id": str}), tables[tables.kind == "left"]
    assert list(moved) == ["day", "cell_id", "kind", "east", "north"]
    assert moved.cell_id.tolist() == start.cell_id.tolist()
    assert np.allclose(moved.east, start.east + 4)


def test_a_file_in_the_place_of_a_law_is_its_samples(command, monkeypatch):
    Path("p.yaml").write_text(
        "problem: {initial: after.csv, target: ./after.csv, snapshots: {0.5: after.csv}}"
    )
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    words = ["fit", "-c", "../p.yaml", "--problem.horizon", 2, "--problem.initial.weights", "null"]
    config = yaml.safe_load(command(*words, "--print_config").out)
    for problem in (mfot.read_problem("../p.yaml"), from_plain(config["problem"], trust=True)):
        assert [law.columns for law in problem.laws.values()] == [("north", "east")] * 3
    with pytest.raises(mfot.CheckpointError, match="would read the file"):
        from_plain({"initial": "../after.csv", "terminal_cost": []}, trust=False)
    missing = command("fit", "-c", "../p.yaml", "--problem.target", "afer.csv", status=2)
    assert "There is no file" in missing.err


def test_aliases_of_aliases_are_refused_and_plain_ones_are_not(command):
    levels = [f"&a{k + 1} [{','.join([f'*a{k}'] * 10)}]" for k in range(12)]
    bomb = f"[&a0 [1], {', '.join(levels)}]"
    Path("bomb.yaml").write_text(f"problem: {{initial: {{Gaussian: {{mean: {bomb}}}}}}}")
    for words in (["-c", "bomb.yaml"], ["-c", "lq_1d", "--problem.initial.mean", bomb]):
        assert "aliases stand for over" in command("fit", *words, status=2).err
    Path("p.yaml").write_text("problem: {initial: &g {Gaussian: {mean: [1], cov: 1}}, target: *g}")
    assert mfot.read_problem("p.yaml").dim == 1


def test_a_folder_without_permission_is_named_before_any_work(fit, command, monkeypatch):
    fit("--config", "lq_1d", "--folder", "run")

    def refuse(*_, **__):  # permissions do not bind root
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    for printed in (
        fit("--config", "lq_1d", "--folder", "other", status=2),
        command("test", "run", status=2),
        command("figures", "run", status=2),
        command("predict", "run", status=2),
    ):
        assert "no permission to write" in printed.err and "space" not in printed.err
        assert not printed.out


@pytest.mark.slow
def test_a_plan_and_two_tables_give_the_report_and_the_page(command, monkeypatch):
    monkeypatch.setitem(grid_solver._CELLS, 2, 2400)
    Path("plan.wkt").write_text("POLYGON ((-5 -6, 9 -6, 9 5, -5 5, -5 -6))")
    Path("walls.wkt").write_text("LINESTRING (2 -1, 2 1)")
    plan = "--domain plan.wkt --walls walls.wkt --congestion 2 --max_density 1 --folder run"
    command("solve", "before.csv", "after.csv", *plan.split())
    report = json.loads(Path("run/report.json").read_text())
    assert report["cost"] > 8.5 and report["w2"] < 0.4 and report["peak_density"] < 1
    assert "Peak density" in Path("run/report.html").read_text("utf-8")
    assert len(pd.read_csv("run/moved.csv")) == 200 and mfot.load("run").method == "grid"
    again = mfot.read_problem("run/config.yaml")
    assert again.max_density == 1 and again.domain.floor.region.interiors


def test_flags_state_growth_bins_and_the_clock(stated, tables):
    grown = stated("before.csv after.csv --times 3 5 --own_times --masses 2 5 --noise auto")
    assert (grown.start_time, grown.growth.masses, grown.noise_dim) == (3, [1, 2.5], 2)
    assert stated("days.csv --time day").growth is None
    assert stated("days.csv --time day --growth on --problem.growth.R 3").growth.R == 3
    t = np.linspace(0, 1, 90)
    pd.DataFrame({"age": t, "x": t**2, "rate": 0.5}).to_csv("ages.csv", index=False)
    binned = stated("ages.csv --time age --bins 3 --prior rate")
    assert binned.columns == ("x",) and len(binned.laws) == 3
    assert binned.growth.masses[-1] == pytest.approx(np.exp(0.5 * binned.horizon))
