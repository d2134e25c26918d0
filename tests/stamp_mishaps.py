"""What links and clocks do to the stamps of a sound stream."""

import dataclasses

import numpy as np


def in_bunches(period):
    """Each bunch takes a moment to read."""
    return lambda times: (times // period + 1) * period + times % period / 100


def in_irregular_bunches(shortest, longest):
    def arrivals(times):
        flushes = np.cumsum(np.random.default_rng(1).uniform(shortest, longest, len(times)))
        return flushes[np.searchsorted(flushes, times)] + np.arange(len(times)) * 1e-6

    return arrivals


def with_jitter(most):
    return lambda times: times + np.random.default_rng(2).uniform(0, most, len(times))


def rounded(tick):
    return lambda times: np.round(times / tick) * tick


def late(seconds, since=-1.0):
    return lambda times: times + seconds * (times > since)


def restamped(samples, kinds, change):
    """The samples of these `kinds` with changed stamps, and all in order of arrival."""
    own = [sample for sample in samples if isinstance(sample, kinds)]
    stamps = change(np.array([sample.time for sample in own]))
    arrivals = np.maximum.accumulate(stamps).tolist()
    keyed = [
        (arrival, dataclasses.replace(sample, time=stamp))
        for arrival, stamp, sample in zip(arrivals, stamps.tolist(), own, strict=True)
    ]
    keyed += [(sample.time, sample) for sample in samples if not isinstance(sample, kinds)]
    return [sample for _, sample in sorted(keyed, key=lambda each: each[0])]
