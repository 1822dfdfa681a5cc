"""Questions about part of a row, answered by importance sampling from the one density."""
