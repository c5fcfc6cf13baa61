"""Thinning long series to few enough points to draw, without losing their peaks and troughs."""

import math
from collections.abc import Sequence

import numpy as np

from kalmanbt.numerics import Floats, Ints


def extreme_indices(series: Sequence[Floats], max_points: int) -> Ints:
    """Choose up to about `max_points` indices at which to draw some series of equal length.

    Short series keep every index. Long ones are cut into equal buckets, and keep both ends and
    each series' low and high in each bucket. The indices are sorted.
    """
    length = len(series[0])
    if length <= max_points:
        return np.arange(length)

    bucket_count = max(max_points // (2 * len(series)), 1)
    bucket_size = math.ceil(length / bucket_count)
    bucket_starts = np.arange(0, length, bucket_size)
    padding = -length % bucket_size  # This many NaNs fill the last bucket.

    indices = [np.array([0, length - 1])]
    for values in series:
        buckets = np.append(values, np.full(padding, np.nan)).reshape(-1, bucket_size)
        is_missing = np.isnan(buckets)
        indices.append(bucket_starts + np.where(is_missing, np.inf, buckets).argmin(axis=1))
        indices.append(bucket_starts + np.where(is_missing, -np.inf, buckets).argmax(axis=1))
    return np.unique(np.concatenate(indices))
