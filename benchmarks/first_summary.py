"""A user's whole script, from the imports to a summary. Prints the seconds spent compiling."""

import sys

import arviz as az
import pymc as pm

from benchmarks import models
from benchmarks.clock import clock


def main(name: str, sampler: str) -> None:
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    options["compute_convergence_checks"] = False
    # Each script imports its own sampler alone.
    if sampler == "gi":
        from benchmarks.our_steps import default_step
        from pymc_gi import summary
    else:
        summary = az.summary
    with models.build(name), clock() as timer:
        how = {"step": default_step(name)} if sampler == "gi" else {"nuts_sampler": "nutpie"}
        summary(pm.sample(**how, **options), var_names=models.reported_variables(name))
    print(timer.compile_seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
