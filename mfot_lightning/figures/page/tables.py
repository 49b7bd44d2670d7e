"""The verdicts and the numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mfot_lightning.errors import MFOTError
from mfot_lightning.figures.page.markup import Html, shortened, tag
from mfot_lightning.solution import Solution

Reports = Mapping[str, Mapping[str, Any]]

#: The report's key, its name on the page, and what it means.
MERITS = (
    ("cost", "Cost", "Mean cost of the simulated agents, with its standard error."),
    ("optimal_cost", "Optimal cost", "The least that reaches the end exactly, by a reference."),
    ("exploitability", "Exploitability", "What one agent saves by its best reply to the crowd."),
    ("equilibrium_cost", "Cost at equilibrium", "From a reference solver."),
    ("relative_error", "Error in cost", "Distance from the reference's cost, as a share of it."),
    ("lower_bound", "Lower bound", "No control that solves the problem costs less."),
    ("gap", "Gap", "How far the cost is above the reference, or else above the lower bound."),
    ("local_gap", "Local gap", "How far the cost is above a bound that holds among nearby flows."),
    ("neighbourhood", "Nearby flows", "Are nowhere more times as dense as the learned flow."),
    ("mass", "Final mass", "The total that the agents have grown to, from 1."),
    ("w2", "Distance to target", "W2 between the final population and the target."),
    ("w2_floor", "Sampling floor", "The same distance between two samples of the target."),
    ("density_error", "Density error", "L² error of the final density against the target's."),
    ("control_error", "Control error", "Squared gap to the optimal control, along its flow."),
    ("obstacle_share", "Paths in an obstacle", "Share of agents that enter one at any time."),
    ("still_inside", "Still inside", "Share of agents that have not left by the horizon."),
    ("half_left_by", "Half have left by", "Not finite if they have not by the horizon."),
    ("most_left_by", "95% have left by", "Likewise."),
    ("exit_shares", "Exit shares", "Share of agents that take each exit, in their order."),
    ("peak_density", "Peak density", "What the densest 1% of the crowd exceed, at the worst time."),
    ("peak_time", "Time of the peak", "When that is."),
    ("peak_position", "Place of the peak", "Where the crowd is then densest."),
    ("at_limit", "At the limit", "The largest share of the crowd that max_density holds back."),
    ("saturated_share", "Control at its limit", "The share of the agents' time spent there."),
    ("over_limit", "Over the limit", "The largest share of its mass that is above max_density."),
    ("discretisation_error", "Grid's error", "That of the optimal cost, from coarser grids."),
    ("duality_gap", "Duality gap", "How far the iteration may be from the grid's own optimum."),
    ("mode_shares", "Mode shares", "Share of agents that end in each of the target's modes."),
    ("agents", "Agents", "How many were simulated for these figures."),
    ("time_steps", "Time steps", "Of that simulation, which is finer than training's."),
)
_SHARES = {
    "relative_error", "local_gap", "obstacle_share", "mode_shares", "at_limit", "over_limit",
    "exploitability", "still_inside", "exit_shares",
}  # fmt: skip
#: Sampling explains a difference of so many standard errors.
_ERRORS = 3
#: The class and the words of the badge for each `optimality`.
_OPTIMALITY = {
    "proved": ("passed", "Optimal, within tolerance"),
    "unknown": ("open", "Optimality unknown"),
    "refuted": ("failed", "Not optimal"),
}


def judged(solution: Solution) -> Mapping[str, Any]:
    """The solution's report, or a failed verdict if there can be none."""
    try:
        return solution.report()
    except MFOTError as error:  # one damaged checkpoint must not hide the other runs
        reason = (
            f"No report could be made ({error!s:.300}). The checkpoint may "
            "be damaged; copy it again, or train again."
        )
        return {"converged": False, "reason": reason}


def number(value: Any, share: bool = False, digits: int = 4) -> str:
    if isinstance(value, list):
        return ", ".join(number(each, share, 3) for each in value[:64])
    if not isinstance(value, int | float):
        return "–"
    if not -math.inf < value < math.inf:
        return "not finite"
    if share:
        return "< 0.001%" if 0 < value < 1e-5 else f"{100 * value:.3g}%"
    return f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"


def badges(report: Mapping[str, Any]) -> list[Html]:
    passed = report.get("converged") is True
    first = ("passed", "✓ Converged") if passed else ("failed", "✗ Not converged")
    second = _OPTIMALITY[report.get("optimality", "unknown")]
    shown = [first] if "exploitability" in report else [first, second]
    return [tag("span", words, class_=f"badge {kind}") for kind, words in shown]


def verdicts(solutions: Mapping[str, Solution], reports: Reports) -> Html:
    cards = []
    for name, solution in solutions.items():
        facts, steps = f"Method: {shortened(solution.method, 40)}", solution.info.get("steps")
        if "optimal_cost" not in solution.info and isinstance(steps, int) and 0 <= steps < 10**12:
            facts += f" · {steps:,} training steps"
        if isinstance(inputs := solution.info.get("inputs"), list):
            facts += f" · From {shortened(', '.join(map(str, inputs)), 400)}"
        report = reports[name]
        heading = tag("h4", shortened(name, 200))
        reason = tag("p", report.get("reason", ""))
        parts = *badges(report), heading, reason, tag("small", facts)
        cards.append(tag("div", *parts, class_="card"))
    return tag("div", *cards, class_="cards")


def _table(reports: Reports, rows: Sequence[Html]) -> Html:
    names = [tag("th", shortened(name, 200), scope="col") for name in reports]
    head = tag("thead", tag("tr", tag("td"), *names)) if len(names) > 1 else ""
    table = tag("table", head, tag("tbody", *rows))
    return tag("div", table, class_="scroll" + " narrow" * (len(reports) == 1), tabindex=0)


def _row(heading: Html, reports: Reports, cell: Callable[[Mapping[str, Any]], Html]) -> Html:
    return tag("tr", heading, *map(cell, reports.values()))


def merits(reports: Reports) -> Html:
    def row(key: str, name: str, meaning: str) -> Html:
        def cell(report: Mapping[str, Any]) -> Html:
            value = number(report.get(key), key in _SHARES, 5 if "cost" in key else 4)
            error = report.get(f"{key}_stderr")
            spread = number(error, key in _SHARES, 2)
            return tag("td", value, tag("small", f"± {spread}") if error else "")

        return _row(tag("th", name, tag("small", meaning), scope="row"), reports, cell)

    known = {key for report in reports.values() for key in report}
    return _table(reports, [row(*merit) for merit in MERITS if merit[0] in known])


def why_cheaper(reports: Reports) -> list[Html]:
    """What explains a cost under the optimal one, or under a lower bound."""
    notes = []
    for name, report in reports.items():
        gap, error = report.get("gap", 0), report.get("cost_stderr", 0)
        if not gap < 0:
            continue
        words = f"{shortened(name, 200)}: the" if len(reports) > 1 else "The"
        words += f" gap is negative, by {number(-gap, digits=2)}. "
        if -gap <= _ERRORS * error:
            words += f"That is within the cost's sampling error of ± {number(error, digits=2)}"
        else:
            words += (
                f"Sampling explains ± {number(error, digits=2)} of that. The rest comes from the "
                "errors of the time steps and the reference, or from ending short of the target"
            )
        notes.append(tag("p", f"{words}, so it does not beat the optimum.", class_="note"))
    return notes


def cost_terms(reports: Reports) -> Html:
    terms = [report.get("cost_terms", {}) for report in reports.values()]
    sizes = [abs(value) for each in terms for value in each.values() if math.isfinite(value)]
    largest = max(sizes, default=0) or 1.0

    def row(name: str) -> Html:
        def cell(report: Mapping[str, Any]) -> Html:
            value = report.get("cost_terms", {}).get(name)
            if value is None or not math.isfinite(value):
                return tag("td", number(value))
            width = f"width:{abs(value) / largest:.1%}"
            bar = tag("span", class_="bar" + " negative" * (value < 0), style=width)
            return tag("td", number(value), bar)

        return _row(tag("th", name, scope="row"), reports, cell)

    return _table(reports, [row(name) for name in dict.fromkeys(n for each in terms for n in each)])


def snapshots(reports: Reports) -> Html:
    """The distance to the law at each time, beside what sampling explains."""

    def row(t: float) -> Html:
        def cell(report: Mapping[str, Any]) -> Html:
            if "w2" not in (found := report.get("snapshots", {}).get(t, {})):
                return tag("td", number(None))
            note = (
                f"{'reached' if found['reached'] else 'missed'}; floor {number(found['w2_floor'])}"
            )
            return tag("td", number(found["w2"]), tag("small", note))

        return _row(tag("th", f"W2 at t = {t:g}", scope="row"), reports, cell)

    rows = (each for report in reports.values() for each in report.get("snapshots", {}).items())
    times = dict.fromkeys(t for t, found in rows if "w2" in found)
    return _table(reports, [row(t) for t in times])
