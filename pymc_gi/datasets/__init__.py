"""The data set of the demo and the manual. Its source and licence head the file `coal.txt`."""

from importlib.resources import files

import numpy as np
import pandas as pd


def coal_disasters() -> pd.DataFrame:
    """British coal-mining disasters by year, 1851 to 1962 (Jarrett 1979).

    Returns
    -------
    pandas.DataFrame
        Indexed by `year`. `disasters` counts the explosions that killed ten or more people.
        `exposure` is the part of the year that the record covers: 1, but for the first and last.
    """
    dates = np.loadtxt(files(__name__).joinpath("coal.txt").read_text("utf-8").splitlines())
    edges = np.arange(int(dates.min()), int(dates.max()) + 2)
    return pd.DataFrame(
        {
            "disasters": np.histogram(dates, edges)[0],
            "exposure": np.diff(np.clip(edges, dates.min(), dates.max())),
        },
        index=pd.Index(edges[:-1], name="year"),
    )
