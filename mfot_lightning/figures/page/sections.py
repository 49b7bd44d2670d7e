"""What the page says about one problem, and in what order."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from matplotlib.figure import Figure

from mfot_lightning import figures
from mfot_lightning.figures.losses import history
from mfot_lightning.figures.page import tables
from mfot_lightning.figures.page.animation import animation
from mfot_lightning.figures.page.markup import Html, picture, shortened, tag
from mfot_lightning.figures.scene import MOST_COORDINATES
from mfot_lightning.problem import Problem
from mfot_lightning.solution import Solution

#: More runs than this are drawn in several figures.
_ABREAST = 4


def _describe(problem: Problem) -> str:
    ends = " to ".join(type(law).__name__ for law in problem.laws.values())
    ends += "" if problem.target else " to a free end"
    noise = "with noise" if problem.noise_dim else "without noise"
    noise += " that varies" * problem.noise_varies
    noise += ", with a limit on the control" * (problem.controls is not None)
    noise += "" if problem.domain is None else ", within walls"
    noise += "" if problem.max_density is None else f", at densities up to {problem.max_density:g}"
    noise += f", with {len(exits)} exit{'s' * (len(exits) > 1)}" if (exits := problem.exits) else ""
    noise += ", among selfish agents" * (problem.equilibrium == "nash")
    noise += ", with growth" * bool(problem.growth)
    return (
        f"{ends} in {problem.dim}-D over a horizon of {problem.horizon:g}, {noise}. "
        f"Cost: {' + '.join(problem.all_names)}."
    )


def _captions(problem: Problem) -> dict[str, str]:
    d, k = problem.dim, problem.control_dim
    goal = ", moving to the grey target" if problem.target else ""
    outline = " The purple outline holds 90% of the target." if problem.target else ""
    if problem.snapshots:
        goal += ", past the snapshots' grey curves"
        outline += " Each grey outline holds 90% of a snapshot."
    if d == 1:
        return {
            "Animation": f"The density of the simulated agents{goal}.",
            "Density": "The simulated population at five times.",
            "Paths": "Single agents' positions against time.",
            "Control": "The control at five times, where 99% of the agents are.",
        }
    if d == 2:
        shown = "Arrows show the control" if k == 2 else "Colour shows the control"
        return {
            "Animation": f"Simulated agents.{outline}",
            "Density": "The simulated population at five times.",
            "Paths": "Single agents' paths, coloured by time.",
            "Control": f"{shown} where the agents are, in a close-up at each of three times.",
        }
    which = "each coordinate"
    if d > MOST_COORDINATES:
        which = f"the {MOST_COORDINATES} of {d} coordinates that change most"
    against = "its own coordinate, with one dot for each agent" if k == d else "time"
    return {
        "Animation": f"Simulated agents in two coordinates.{outline}",
        "Density": f"Marginals of the simulated population in {which}.",
        "Paths": f"Single agents against time, in {which}.",
        "Control": f"Components of the control, each against {against}.",
    }


def _section(heading: str, caption: str, *content: Html) -> Html:
    return tag("section", tag("h3", heading), tag("p", caption, class_="note"), *content)


def _drawings(solutions: Mapping[str, Solution]) -> dict[str, Html]:
    scene, names = figures.Scene(solutions), shortened(", ".join(solutions), 200)
    kinds: dict[str, Callable[[figures.Scene], Figure]] = {
        "Density": figures.density_figure,
        "Paths": figures.paths_figure,
        "Control": figures.control_figure,
    }
    if scene.problem.snapshots:
        kinds["Snapshots"] = figures.snapshots_figure
    return {"Animation": animation(scene)} | {
        kind: picture(partial(draw, scene), f"{kind} of {names}") for kind, draw in kinds.items()
    }


def _losses(solutions: Mapping[str, Solution]) -> list[Html]:
    """Runs share a figure only if they share a method, and so minimise the same loss."""
    parts = []
    for method in dict.fromkeys(each.method for each in solutions.values()):
        runs = {name: each for name, each in solutions.items() if each.method == method}
        if any(map(history, runs.values())):
            names = shortened(", ".join(runs), 200)
            parts += [tag("h4", names)] * (len(solutions) > 1)
            parts.append(picture(partial(figures.loss_figure, runs), f"Training curves of {names}"))
    return parts


def article(solutions: Mapping[str, Solution], number: int, count: int) -> Html:
    """Everything about the runs of one problem, which is the `number`th of `count`."""
    problem, runs = next(iter(solutions.values())).problem, list(solutions.items())
    reports = {name: tables.judged(solution) for name, solution in runs}
    parts = [tag("h2", f"Problem {number}")] if count > 1 else []
    parts += [tag("p", _describe(problem), class_="lead"), tables.verdicts(solutions, reports)]
    if any("cost" in report for report in reports.values()):
        meaning = "Each term's part of the cost. An orange bar is negative."
        parts += [
            _section(
                "Figures of merit",
                "In the problem's own units.",
                tables.merits(reports),
                *tables.why_cheaper(reports),
            ),
            _section("Cost by term", meaning, tables.cost_terms(reports)),
        ]
    batches = [dict(runs[i : i + _ABREAST]) for i in range(0, len(runs), _ABREAST)]
    drawings = [_drawings(batch) for batch in batches]
    if problem.snapshots:
        caption = "Agents that are followed from the start, against the law at each given time."
        pictures = (each["Snapshots"] for each in drawings)
        parts.append(_section("Snapshots", caption, tables.snapshots(reports), *pictures))
    for heading, caption in _captions(problem).items():
        parts.append(_section(heading, caption, *(each[heading] for each in drawings)))
    losses = _losses(solutions)
    caption = "What training recorded, in each method's own rescaled units."
    parts.append(_section("Losses", caption if losses else "No training was recorded.", *losses))
    return tag("article", *parts, id=f"problem-{number}")


def overview(groups: Sequence[Mapping[str, Solution]]) -> Html:
    """Links to each problem's part of the page."""
    items = [
        tag("li", tag("a", f"Problem {i}", href=f"#problem-{i}"), ": ", ", ".join(group))
        for i, group in enumerate(groups, 1)
    ]
    words = f"These runs solve {len(groups)} different problems, so their costs do not compare."
    return tag("nav", tag("p", words, class_="lead"), tag("ul", *items))
