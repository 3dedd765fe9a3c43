"""Replicate samples for the bootstrap, as batches for the ordinary kernel."""

import numpy as np

from jaxlife._data.batch import Batch
from jaxlife._data.columns import whole
from jaxlife._data.observations import pack
from jaxlife._data.sample import Sample, distinct_rows
from jaxlife._families.family import Family
from jaxlife._families.model import support_of
from jaxlife._families.parametric import unknown_name
from jaxlife._inference.many import Chunk, Layout, chunked
from jaxlife._schemes.draw import Source
from jaxlife._schemes.randomness import seed_key
from jaxlife._schemes.recognise import scheme_of
from jaxlife._solve.workload import is_large


def replicates(
    dist: Family, sample: Sample, resample: str | None, reps: int, seed: int
) -> list[Chunk]:
    """Parametric wherever the sample's scheme is known, unless `resample` says otherwise."""
    if resample not in (None, "parametric", "nonparametric"):
        raise unknown_name("resample", resample, ("parametric", "nonparametric"))
    places, seed = np.arange(whole(reps, "reps", 1)), whole(seed, "seed", 0)
    scheme = scheme_of(sample)
    if scheme is None and resample == "parametric":
        raise ValueError(
            "A parametric bootstrap repeats the sample's censoring scheme, but this sample is "
            'truncated or inspected unit by unit. Use resample="nonparametric".'
        )
    if scheme is not None and resample != "nonparametric":
        source = Source(dist, scheme, sample.n, seed_key(seed), is_large(reps, sample.n))

        def draw(some: np.ndarray, layout: Layout) -> Batch:
            return source.batch(some[0], len(some), layout.capacity, layout.groups)

        return chunked(places, sample.n, draw)

    rows = distinct_rows(sample)

    def build(some: np.ndarray, layout: Layout) -> Batch:
        generator = np.random.default_rng([seed, some[0]])
        drawn = np.tile(rows, len(some))
        drawn[2] = generator.multinomial(sample.n, rows[2] / sample.n, len(some)).ravel()
        owner = np.repeat(np.arange(len(some)), rows.shape[1])
        packed = pack(drawn, owner, len(some), support_of(dist))
        return Batch.of(packed, len(some), schemes=[scheme], **layout._asdict())

    exact = rows[0] == rows[1]
    return chunked(places, int(rows[2, exact].sum() + (~exact).sum()), build, in_single_groups=True)
