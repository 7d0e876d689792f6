"""The compiled count behind Kendall's tau, for many weightings of the same values at once."""

import numpy as np

from bayespcm.likelihood.compiling import compiled


@compiled
def concordance(
    x_order: np.ndarray,
    x_up_to: np.ndarray,
    y_below: np.ndarray,
    y_up_to: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return ``Σ_{p<q} w_p w_q sign(x_p − x_q) sign(y_p − y_q)`` for each column of weights.

    `x_order` sorts x. The other arrays say how many values lie below each value, or up to and
    including it. The values are visited in the order of x, and a Fenwick tree over the ranks of y
    holds the weights of those with a smaller x. So n values take O(n log n) steps.
    """
    n, columns = weights.shape
    tree = np.zeros((n + 1, columns), np.int32)
    seen, balance = np.zeros(columns, np.int32), np.zeros(columns, np.int32)
    found, start = np.zeros(columns), 0
    while start < n:
        tied = x_order[start : x_up_to[x_order[start]]]
        for p in tied:
            # The weight below y_p less that above it is: below + up to − all that was seen.
            balance[:] = 0
            for node in (y_below[p], y_up_to[p]):
                while node > 0:
                    for b in range(columns):
                        balance[b] += tree[node, b]
                    node -= node & -node
            for b in range(columns):
                found[b] += weights[p, b] * (balance[b] - seen[b])
        for p in tied:
            for b in range(columns):
                seen[b] += weights[p, b]
            node = y_up_to[p]
            while node <= n:
                for b in range(columns):
                    tree[node, b] += weights[p, b]
                node += node & -node
        start += len(tied)
    return found
