"""Models of one's own, written as a user would: with public names alone."""

import numpy as np

import bayespcm as bp


class Neighbours(bp.Model):
    """Each condition has a pattern of its own, and one that it shares with the next."""

    def __init__(self, name, **options):
        super().__init__(name, {"own": "variance", "shared": "variance"}, **options)

    def terms(self, conditions):
        own = np.eye(len(conditions))
        pairs = own[:, 1:] + own[:, :-1]
        return [(own, {"own": 1}), (pairs @ pairs.T, {"shared": 1})]


class Decay(bp.Model):
    """Patterns that are k steps apart have the correlation r to the power k."""

    def __init__(self, name, **options):
        super().__init__(name, {"r": "correlation", "size": "variance"}, **options)

    def terms(self, conditions):
        steps = np.abs(np.subtract.outer(*[range(len(conditions))] * 2))
        return [(1.0 * (steps == k), {"size": 1, "r": k}) for k in range(len(conditions))]


class Relay(bp.Model):
    """The first pattern is linked to the third through the second: √(u v) p q has four factors."""

    def __init__(self, name, **options):
        kinds = {"u": "variance", "v": "variance", "p": "correlation", "q": "correlation"}
        super().__init__(name, kinds, **options)

    def terms(self, conditions):
        def link(i, j):
            return np.eye(4)[:, [i, j]] @ np.eye(4)[[j, i]]

        return [
            (np.diag([1, 1, 0, 0]), {"u": 1}),
            (np.diag([0, 0, 1, 1]), {"v": 1}),
            (link(0, 1), {"u": 1, "p": 1}),
            (link(1, 2), {"u": 0.5, "v": 0.5, "q": 1}),
            (link(0, 2), {"u": 0.5, "v": 0.5, "p": 1, "q": 1}),
        ]


class Synergy(bp.Model):
    """Two effects, and an interaction that grows as their product, so not with the data's units."""

    def __init__(self, name, **options):
        super().__init__(name, {"a": "variance", "b": "amplitude"}, **options)

    def terms(self, conditions):
        a, b = np.array([1, 1, -1, -1]), np.array([1, -1, 1, -1])
        effects = [(a, {"a": 1}), (b, {"b": 2}), (a * b, {"a": 1, "b": 2})]
        return [(np.outer(x, x), powers) for x, powers in effects]
