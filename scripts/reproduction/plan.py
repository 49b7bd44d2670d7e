"""Which runs reproduce the paper."""

from dataclasses import dataclass
from itertools import product

from common.printed import METHODS

RECIPES = ("paper", "defaults")
LQ = ("lq_1d", "lq_2d")
#: The paper's congestion cases 1 to 3.
CONGESTION = ("no_congestion_1d", "congestion_1d", "congestion_5d")


@dataclass(frozen=True)
class Run:
    """`case` names one of the paper's tests by the config of its local form."""

    recipe: str
    case: str
    method: str

    @property
    def name(self) -> str:
        return f"{self.recipe}/{self.case}/{self.method}"

    @property
    def problem(self) -> str:
        """The paper gives its method 1 the non-local cost. In case 1 the two are the same."""
        smoothed = (self.recipe, self.method) == ("paper", "direct") and self.case in CONGESTION[1:]
        return f"{self.case}_kernel" if smoothed else self.case

    @property
    def config(self) -> str:
        if self.recipe == "defaults":
            return self.method
        crowded = self.method != "direct" and self.case in CONGESTION
        return f"paper/{self.method}{'_congestion' * crowded}"


RUNS = {
    run.name: run for run in (Run(*each) for each in product(RECIPES, LQ + CONGESTION, METHODS))
}
#: What `--quick` runs unless `--only` says otherwise.
QUICK = ("paper/lq_1d/dgm", "defaults/lq_1d/admm", "paper/congestion_1d/direct")
