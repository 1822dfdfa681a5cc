"""Put features side by side, within a range that suits a network."""

import numpy as np

LIMIT = 6.0  # Features are squashed to within this, so that a wild cell has a bounded say.


def stacked(*features: np.ndarray, squash: bool = True) -> np.ndarray:
    """Broadcast, and stack on a last axis in float32."""
    result = np.empty((*np.broadcast_shapes(*map(np.shape, features)), len(features)), np.float32)
    for k, feature in enumerate(features):
        result[..., k] = feature
    return squashed(result) if squash else result


def squashed(x: np.ndarray) -> np.ndarray:
    """`x` in float32, nearly unchanged where it is small, and within `LIMIT`."""
    return LIMIT * np.tanh(x.astype(np.float32, copy=False) / LIMIT)
