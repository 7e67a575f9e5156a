"""A simpler screen, as a yardstick for power: moderated t tests of unbiased summaries of each sample.

The summaries are four L-moments, the expected extremes of 6 and of 30 cells, the share of zeros and the mean
of pooled ranks. Samples are weighted by their numbers of cells, and the tests are joined by the Cauchy rule.
"""

import numpy as np
from scipy import stats
from scipy.special import comb

from quantletqfr.screening.steps import learn_prior, moderated, q_values

MOST_PRIOR_DEGREES = 10
SMALL_SAMPLE = 20  # a smaller one has little weight, and does not limit the extremes of the others


def summaries(values, ranks, fewest):
    """Give one sample's summaries (measures, 10), from its values (cells, measures)."""
    ordered = np.sort(values, axis=0)
    size = len(ordered)

    def largest_of(count):
        count = min(count, fewest, size)  # or else the extremes would follow the sizes
        return comb(np.arange(size), count - 1) / comb(size, count)

    b0, b1, b2, b3 = (largest_of(count) @ ordered / count for count in (1, 2, 3, 4))
    moments = [b0, 2 * b1 - b0, 6 * b2 - 6 * b1 + b0, 20 * b3 - 30 * b2 + 12 * b1 - b0]
    extremes = [largest_of(count) @ side for count in (6, 30) for side in (ordered, ordered[::-1])]
    return np.transpose([*moments, *extremes, np.mean(values == 0, axis=0), ranks.mean(axis=0)])


def moderated_p(response, design, weights):
    """Test the design's last column on each column of the response."""
    root = np.sqrt(weights)[:, None]
    frame = np.linalg.qr(design * root).Q
    along = frame.T @ (response * root)
    degrees = np.full(response.shape[1], len(design) - design.shape[1], dtype=float)
    variances = np.sum((response * root - frame @ along) ** 2, axis=0) / degrees
    varies = variances > 1e-20
    if varies.sum() < 3:
        return np.full(len(variances), np.nan)
    prior = learn_prior(variances[varies], degrees[varies], MOST_PRIOR_DEGREES)
    t = along[-1] / np.sqrt(moderated(variances, degrees, 1, prior))
    return np.where(varies, 2 * stats.t.sf(np.abs(t), degrees + prior.degrees), np.nan)


def prototype(samples, design):
    """Give the q-values of all summaries together, and those of the mean alone."""
    sizes = np.array([len(sample) for sample in samples])
    fewest = max(sizes.min(), SMALL_SAMPLE)
    ranks = np.split(stats.rankdata(np.vstack(samples), axis=0) / sizes.sum(), np.cumsum(sizes)[:-1])
    table = np.array([summaries(sample, own, fewest) for sample, own in zip(samples, ranks, strict=True)])
    average = np.average(table, axis=0, weights=sizes)
    table[..., 2:4] -= table[..., 1:2] * average[:, 2:4] / np.maximum(average[:, 1:2], 1e-12)

    left = table[..., 0] - design @ np.linalg.lstsq(design, table[..., 0])[0]
    total = np.sum(left**2, axis=0) / (len(design) - design.shape[1])
    within = np.mean([sample.var(axis=0) for sample in samples], axis=0) + 1e-12
    weights = 1 / (1 / sizes + max(np.median(total / within) - np.mean(1 / sizes), 0))

    p = np.array([moderated_p(table[..., at], design, weights) for at in range(table.shape[-1])])
    p = np.ma.masked_invalid(np.clip(p, 1e-300, 0.999))
    joined = np.arctan2(1, (1 / np.tan(np.pi * p)).mean(axis=0).filled(np.nan)) / np.pi
    return q_values(joined), q_values(moderated_p(table[..., 0], design, np.ones(len(design))))
