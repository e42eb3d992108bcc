import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import pymc_gi as gi

from . import reference_chain as chain

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_running_means_end_at_the_summary(skewed_trace):
    figure, table = gi.plot_running_mean(skewed_trace), gi.summary(skewed_trace)
    assert [axis.get_title() for axis in figure.axes] == list(table.index)
    for axis, (_, row) in zip(figure.axes, table.iterrows(), strict=True):
        ends = [line.get_ydata()[-1] for line in axis.lines]
        np.testing.assert_allclose(ends, [row["mean"], row["mean_cv"]])
        band = axis.collections[1].get_paths()[0].vertices
        assert np.ptp(band[band[:, 0] == 1000, 1]) == pytest.approx(2 * 1.96 * row["mcse_cv"])
    assert len(gi.plot_running_mean(skewed_trace, max_elements=1).axes) == 1
    with pytest.raises(ValueError, match="nothing to plot"):
        gi.plot_running_mean(skewed_trace, max_elements=0)


def test_variance_reduction_by_element(skewed_trace):
    (axis,) = gi.plot_variance_reduction(skewed_trace).axes
    table = gi.summary(skewed_trace)
    np.testing.assert_allclose(axis.lines[0].get_ydata(), table["variance_reduction"])
    assert [label.get_text() for label in axis.get_xticklabels()] == list(table.index)


def test_tuning_is_followed_by_the_kept_draws(skewed_trace):
    stats = chain.groups(skewed_trace)[1]
    warmup = stats.isel(draw=slice(50)).assign(gi_gamma=lambda stats: stats["gi_gamma"] / 2)
    trace = xr.DataTree.from_dict({"sample_stats": stats, "warmup_sample_stats": warmup})
    gamma_axis, _ = gi.plot_tuning(trace).axes
    np.testing.assert_allclose(gamma_axis.lines[3].get_ydata(), [0.35] * 50 + [0.7] * 1000)
    with pytest.raises(ValueError, match="discard_tuned_samples=False"):
        gi.plot_tuning(skewed_trace)
