"""Five classic lifetime data sets.

>>> jl.datasets.diesel_fans()
Sample(70 units: 12 failures, 58 right-censored)
"""

from importlib import resources as _resources

import numpy as _np

from jaxlife._data.sample import Sample

__all__ = ["aarset_devices", "ball_bearings", "diesel_fans", "glass_fibres", "mceg_simulated"]


def aarset_devices() -> Sample:
    """Failure times of 50 devices, with a bathtub hazard. From Aarset (1987)."""
    return _load("aarset_devices")


def ball_bearings() -> Sample:
    """Millions of revolutions before failure of 23 ball bearings. From Lawless (1982)."""
    return _load("ball_bearings")


def diesel_fans() -> Sample:
    """Hours run by 70 generator fans, of which 12 failed. From Meeker and Escobar (1998)."""
    return _load("diesel_fans")


def glass_fibres() -> Sample:
    """Breaking strengths of 63 glass fibres. From Smith and Naylor (1987)."""
    return _load("glass_fibres")


def mceg_simulated() -> Sample:
    """100 simulated McDonald exponentiated gamma values. From Al-Babtain et al. (2015)."""
    return _load("mceg_simulated")


def _load(name: str) -> Sample:
    lines = _resources.files(__name__).joinpath(f"{name}.csv").read_text().splitlines()
    times, *event = _np.loadtxt(lines[1:], delimiter=",", ndmin=2).T
    return Sample(times, event=event[0] if event else None)
