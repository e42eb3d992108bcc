"""A trace of format 1, saved once, must stay readable. Its targets are Gaussian in the samplers'
coordinates, so the answers are exact only if every stat is still read as it was written.

Running this file made the trace. Save a new one beside it when the format changes.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_gi as gi

PATH = Path(__file__).with_name("format_1.nc")
PRIOR = np.array([[1.0, 0.6], [0.6, 2.0]])
OBSERVED = np.array([1.0, -2.0])
POSTERIOR = np.linalg.inv(np.linalg.inv(PRIOR) + np.eye(2))


def save_trace():
    with pm.Model():
        scalars = [pm.LogNormal("sigma", 0.2, 0.5), pm.Normal("level", 3, 2)]
        white = pm.Normal("white", shape=2)
        pm.Normal("y", pm.Deterministic("f", np.linalg.cholesky(PRIOR) @ white), observed=OBSERVED)
        steps = [
            gi.GIMALA(scalars, preconditioner=np.diag([0.25, 4.0]), gamma=0.7),
            gi.LatentGaussianGIMALA([white], gamma=0.7),
        ]
        idata = pm.sample(40, tune=100, step=steps, chains=2, cores=1, random_seed=1)
    idata.to_netcdf(str(PATH))


def test_a_saved_trace_of_format_1_gives_the_exact_answers():
    idata = az.from_netcdf(PATH)
    means = gi.summary(idata, ["sigma", "level", "f"], kind="stats")["mean_cv"]
    np.testing.assert_allclose(means, [np.exp(0.325), 3, *POSTERIOR @ OBSERVED], atol=1e-8)
    covariance = gi.expectation(idata, gi.Covariance("f"), method="poisson")
    np.testing.assert_allclose(covariance["mean_cv"], POSTERIOR, atol=1e-8)


if __name__ == "__main__":
    save_trace()
