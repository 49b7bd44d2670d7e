"""One problem of each family in support/planted.py, which holds the whole set."""

import pytest
from support import planted
from support.marks import slow_except

QUICK = {"lq": 9, "bridge": 1, "odd_units": 11, "outliers": 16, "product": 12, "walls": 6}


@pytest.mark.parametrize("family", slow_except(QUICK, "lq", "odd_units"))
def test_the_exact_control_passes_and_no_wrong_one_does(family):
    assert planted.FAMILIES[QUICK[family] % len(planted.FAMILIES)].__name__ == family
    (_, _, exact), *wrong = planted.trials(QUICK[family], n=1024)
    assert exact["converged"], exact["reason"]
    assert {truth for _, truth, _ in wrong} == {"misses", "5% too dear"}
    assert [name for name, _, r in wrong if r["converged"] or r["optimality"] != "refuted"] == []
