import numpy as np
import pytest
from support.scripts import script_module

lineages = script_module("lineages")


@pytest.mark.slow
def test_types_that_only_grow_keep_to_themselves():
    assert lineages.main(["ours", "1500"])["share that changes type"] < 0.03


@pytest.mark.slow
def test_fates_that_follow_the_clones_correlate_fully():
    data = lineages.synthetic(300, 0)
    data.obs = data.obs.set_axis(["time_info", "state_info"], axis=1)
    data.obsm["X_pca"] = data.X
    data.obsm["X_clone"] = np.eye(lineages.TYPES)[data.obs["state_info"].cat.codes]
    data.write_h5ad("clones.h5ad")
    found = lineages.main(["clones", "clones.h5ad"])
    assert found.pop("ours") == pytest.approx(1, abs=0.05)
    assert all(0.7 < each < 0.97 for each in found.values())  # which must move what has grown
