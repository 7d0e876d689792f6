"""Do the verdicts mean what they say when there is plenty to find, but the hypothesis is false?

Arbitrary models meet real patterns, groups differ only in their noise, poor data hold a true
component, and correlations are 1 while the sets' strengths vary. Last, each check meets its fault,
and sound studies.

Data: the three example studies of the MATLAB PCM toolbox, and Li et al. (2025); see docs/citing.md.

    BAYESPCM_DATA=... python -m case_studies.verdicts [--quick] [PART ...]
"""

import sys
import warnings
from functools import cache
from itertools import product

import nibabel as nib
import numpy as np
import pandas as pd

import bayespcm as bp
from case_studies.noise_only import FOLDER, differences, studies
from case_studies.population import FULL, covers, factorial_G, random_G, subject, varied

QUICK = "--quick" in sys.argv
REPEATS = 1 if QUICK else 500
REGIONS = ("V3AB",) if QUICK else ("V1", "V3AB", "IPS0", "sPCS")
COSINE = np.cos(np.subtract.outer(*[np.arange(16) * np.pi / 8] * 2))
TRUTH = np.array([0.2, 0.2, 0.05])


def rate(draw, share=1.0):
    """Return the mean of each result of a function over many calls."""
    return pd.DataFrame([draw() for _ in range(max(int(share * REPEATS), 1))]).astype(float).mean()


def verdict(found, component, model="full", predictor=""):
    key = "effect" if predictor else "component", model, component, predictor
    return found.verdicts["verdict"].to_dict()[key]


def memory(region, by_position=False):
    """Return the people of the memory study, with 16 bins of the angle as their conditions."""
    with np.load(FOLDER / "memory/spatial_memory.npz") as file:
        Y, person, run, position = (file[key] for key in (region, "person", "run", "position"))
        labels = position if by_position else (file["angle"] // 22.5).astype(int)
    return [
        bp.Dataset(
            own[:, np.ptp(own, axis=0) > 0], condition=labels[r], run=run[r], onset=position[r]
        )
        for r in (person == p for p in np.unique(person))
        for own in [Y[r].astype(float)]
    ]


@cache
def real_studies():
    found = {name: (data, components) for name, data, components in studies()}
    return found | {f"memory, {region}": (memory(region), {"cosine": COSINE}) for region in REGIONS}


def rebuilt(data, Y, **changes):
    runs = np.repeat(data.runs, len(data.conditions))
    return bp.Dataset(Y, **{"condition": data.design.argmax(axis=1), "run": runs} | changes)


def arbitrary_models(rng):
    """Return how often a model that has nothing to do with the data is called present."""

    def calls(data, true, count):
        size, first, models = len(data[0].conditions), next(iter(true.values())), {}
        for k, kind in product(range(count), ("random", "permuted")):
            order = rng.permutation(size)
            G = random_G(rng, size, 2) if kind == "random" else first[np.ix_(order, order)]
            models[kind, "alone", k] = {"x": G}
            models[kind, "beside", k] = {"x": G} | true
        found = bp.population(data, [bp.Component(str(k), own) for k, own in models.items()])
        words = found.verdicts.xs("x", level="component")["verdict"].to_numpy()
        kinds = np.array([" ".join(key[:2]) for key in models])
        present = pd.Series(words == "present").groupby(kinds).mean()
        strong = np.isin(words[kinds == "random alone"], ["present", "unspecific"]).mean()
        return {**present, "log BF above 3": strong}

    def simulated(people):
        true, lacking = random_G(rng, 20, 2), random_G(rng, 20, 3)
        data = [subject(0.1 * x * (true + lacking), rng, 6, 100) for x in varied(rng, people)]
        kept = verdict(bp.population(data, bp.Fixed("true", true)), "true", "true") == "present"
        return calls(data, {"true": true}, 1 if QUICK else 5) | {"true ones": kept}

    rows = {}
    for name, (data, true) in real_studies().items():
        alone, together = (
            bp.population(data, models).verdicts["verdict"].droplevel([0, 1, 3])
            for models in (list(map(bp.Fixed, true, true.values())), bp.Component("all", true))
        )
        shown = [label for label in true if "present" in (alone[label], together[label])]
        print(f"{name}: present are {', '.join(shown) or 'none'} of {', '.join(true)}")
        rows[name] = rate(lambda data=data, true=true: calls(data, true, 1 if QUICK else 5), 1 / 5)
    for people in (12, 60):
        rows[f"simulated, {people} people"] = rate(lambda people=people: simulated(people), 1 / 5)
    return pd.DataFrame(rows).T


def onsets_and_maps(rng):
    """The real patterns of the hands appear at some times or places, and their noise elsewhere."""
    data, true = real_studies()["correlation"]
    design = {"condition": np.tile(range(10), 4), "run": np.repeat(range(4), 10)}
    count, inside = 2 if QUICK else 100, np.arange(216) % 6 < 3

    def channels(own, signal, width):
        picked = rng.choice(own.Y.shape[1], width)
        return np.where(signal, own.Y[:40, picked], differences(own, rng).Y[:, picked])

    def models():
        return [bp.Fixed("x", random_G(rng, 10, 2)), bp.Component("true", true)]

    def course():
        times = np.arange(20)
        Y = (np.stack([channels(own, t >= 8, 100) for t in times], axis=-1) for own in data)
        onsets = bp.timecourse([bp.Epochs(y, times=times, **design) for y in Y], models()).onsets
        return {key[1]: np.isfinite(onset) for key, onset in onsets["onset"].items()}

    def maps():
        mask, chosen = nib.Nifti1Image(np.ones((6, 6, 6)), np.eye(4)), models()
        images = (channels(own, inside, 216).T.reshape(6, 6, 6, -1) for own in data)
        options = design | {"mask": mask, "radius": 2, "score": "ml"}
        each = [bp.searchlight(nib.Nifti1Image(Y, np.eye(4)), chosen, **options) for Y in images]
        found = bp.group_maps(each, null="x", permutations=500).components
        least = np.minimum(found["p_fwe"], found["p_tfce"]).min()
        return {key[1]: p < 0.05 for key, p in least.items()}

    rows = {name: rate(draw, count / REPEATS) for name, draw in [("onset", course), ("map", maps)]}
    return pd.DataFrame(rows).T[["x", *true]].rename(columns={"x": "random"})


def groups(rng):
    """Return how often an effect of the group is found, as the data are and after whitening."""
    group, hands = np.repeat([0, 1], 12), real_studies()["correlation"]

    def found(data, model, component, **options):
        both = {"as they are": data, "whitened": bp.prewhiten(data)}
        results = {k: bp.population(own, model, **options) for k, own in both.items()}
        return {k: verdict(x, component, model.name, "x") == "present" for k, x in results.items()}

    def simulated(loss=0.0, **second):
        own = [factorial_G(TRUTH * varied(rng, 3, 0.2) * [1 - loss * g, 1, 1]) for g in group]
        data = [subject(G, rng, **second if g else {}) for G, g in zip(own, group, strict=True)]
        data = [rebuilt(d, d.Y * rng.lognormal(0, 0.4, d.Y.shape[1])) for d in data]
        return found(data, FULL, "a", predictors={"x": group})

    def real(change):
        """Each hemisphere's voxels are split at random, and the second half is changed."""
        data = []
        for own in hands[0]:
            first, second = rng.permutation(own.Y.shape[1])[:160].reshape(2, -1)
            data += [own.select(channels=first), change(own.select(channels=second))]
        data = [rebuilt(d, d.Y) for d in data]
        options = {"predictors": {"x": [0, 1] * 12}, "person": np.repeat(range(12), 2)}
        return found(data, bp.Component("m", hands[1]), "hand", **options)

    def noisier(d):
        return rebuilt(d, d.Y + 1.5 * d.Y.std() * rng.normal(size=d.Y.shape))

    def weaker(d):
        """Take the root of 70% off the signal, and make up the noise that goes with it."""
        runs = d.Y.reshape(8, 10, -1)
        noise = (runs - runs.mean(axis=0))[rng.permutation(8)] * rng.choice([-1, 1], (8, 1, 1))
        return rebuilt(d, (0.3**0.5 * runs + 0.7**0.5 * noise).reshape(d.Y.shape))

    def score():
        noise = rng.lognormal(0, 0.6, 24)
        data = [subject(factorial_G(TRUTH * varied(rng, 3, 0.2)), rng, noise=x) for x in noise]
        return found(data, FULL, "a", predictors={"x": np.log(noise)})

    def sensors():
        """Only the magnetometers of one group are noisier."""
        epochs, kinds = [], np.repeat(["mag", "grad"], [20, 40])
        for g in group:
            own = subject(factorial_G(TRUTH * varied(rng, 3, 0.2)), rng, channels=60)
            Y = own.Y + 3 * g * (kinds == "mag") * rng.normal(size=own.Y.shape)
            Y = (Y * np.where(kinds == "mag", 1e-13, 1e-11))[..., None]
            design = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
            epochs.append(bp.Epochs(Y, times=[0], channel_types=kinds, **design))
        both = {"as they are": None, "whitened": "auto"}
        options = {"predictors": {"x": group}, "permutations": 100}
        results = {k: bp.timecourse(epochs, FULL, shrinkage=h, **options) for k, h in both.items()}
        return {k: x.effects["log_bf"].iloc[0] > 3 for k, x in results.items()}

    rows = {
        "4 times the noise": lambda: simulated(noise=4.0),
        "half the runs": lambda: simulated(runs=4),
        "a quarter of the voxels": lambda: simulated(channels=38),
        "a score that tracks the noise": score,
        "noisier magnetometers": sensors,
        "hands, more noise": lambda: real(noisier),
        "hands, half the runs": lambda: real(lambda d: d.select(runs=rng.permutation(d.runs)[:4])),
        "hands, a quarter of the voxels": lambda: real(
            lambda d: d.select(channels=d.channels[::4])
        ),
        "a loss of 70%": lambda: simulated(0.7),
        "a loss of 70%, 4 times the noise": lambda: simulated(0.7, noise=4.0),
        "hands, a loss of 70%": lambda: real(weaker),
    }
    return pd.DataFrame({name: rate(draw, 0.4) for name, draw in rows.items()}).T


def absence(rng):
    """Return how often the interaction is called absent, with 24 people."""

    def called(weights):
        data = [subject(factorial_G(weights * varied(rng, 3)), rng) for _ in range(24)]
        found = bp.population(data, FULL)
        low = found.components.loc[("full", "a:b"), "log_bf"] < -1.1
        return {"absent": verdict(found, "a:b") == "absent", "log BF below -1.1": low}

    cases = {f"all weights {x}": np.full(3, x) for x in (0.0005, 0.002, 0.005, 0.01)}
    cases["truly absent, in good data"] = np.array([0.2, 0.2, 0])
    return pd.DataFrame({name: rate(lambda w=w: called(w)) for name, w in cases.items()}).T


def correlated(r, signal, spread, rng):
    u, v = signal * np.array([1, 0.5]) * varied(rng, 2, spread)
    return subject(np.kron([[u, r * np.sqrt(u * v)], [r * np.sqrt(u * v), v]], np.eye(5)), rng)


def correlations(rng):
    """Return the verdicts on r in 16 people, whose two sets' strengths vary independently."""

    def judged(r, signal, spread):
        data = [correlated(r, signal, spread, rng) for _ in range(16)]
        found = bp.population(data, bp.Correlation("c", 5))
        row, words = found.components.loc["c", "r"], ("present", "negative", "absent")
        return {
            **{word: verdict(found, "r", "c") == word for word in words},
            "r<1": verdict(found, "r<1", "c") == "present",
            "covers": covers(row, r) if row.notna().all() else np.nan,
        }

    cases = [(1, 1, 0.8), (1, 0.2, 0.8), (1, 0.05, 0.8), (1, 0.2, 0), (0.7, 0.2, 0.8)]
    cases += [(0.7, 0.1, 0.8), (0.7, 0.05, 0.8), (0, 0.2, 0.8), (-0.6, 0.2, 0.8)]
    rows = {case: rate(lambda case=case: judged(*case)) for case in cases[:: 8 if QUICK else 1]}
    return pd.DataFrame(rows).T.rename_axis(["r", "signal", "variation"])


def differences_in_r(rng):
    """Return the coverage of the difference between an r of 0.5 and one of 0.9, in 12 each."""

    def covered(ratio, paired):
        data = [correlated(r, s, 0.4, rng) for r, s in [(0.5, 0.2), (0.9, 0.2 * ratio)] * 12]
        options = {"predictors": {"x": [0, 1] * 12}, "person": np.arange(24) // (1 + paired)}
        row = bp.population(data, bp.Correlation("c", 5), **options).effects.loc["c", "r", "x"]
        return {
            "given": row.notna().all(),
            "covers": covers(row, 0.4) if row.notna().all() else np.nan,
        }

    cases = list(product((1 / 8, 1 / 4, 1, 4, 16), (False, True)))[:: 7 if QUICK else 1]
    rows = {case: rate(lambda case=case: covered(*case), 0.4) for case in cases}
    return pd.DataFrame(rows).T.rename_axis(["ratio of signal", "paired"])


CHECKS = {
    "order": "order of the trials",
    "neighbours": "Neighbouring runs",
    "row": "lie far from the rest",
    "units": "other units",
    "strong": "far stronger signal",
    "noise level": "noise depends on",
    "mean activity": "ean activity alone",
    "own patterns": "patterns of their own",
    "white noise": "take the noise as white",
    "ceiling": "lower noise ceiling",
}


def spoken(data, components, null=1.0):
    """Say which checks speak, in `population` and in a comparison of likelihoods."""
    size, group = len(data[0].conditions), np.arange(len(data)) % 2
    found = bp.population(data, bp.Component("all", components), predictors={"x": group})
    models = [
        bp.Fixed("null", null * np.eye(size)),
        *map(bp.Fixed, components, components.values()),
    ]
    if null:
        models += [bp.Component("all", components | {"each": np.eye(size)}), bp.Free("free")]
    compared = bp.compare(bp.crossvalidate(data, models, over="subjects"), null="null")
    said = " ".join([*found.notes, *compared.notes])
    return {check: words in said for check, words in CHECKS.items()}


def checks(rng):
    """Return how often each check speaks: in sound studies, and in studies with one fault."""
    terms = {
        name: G.to_numpy()
        for name, G in bp.factorial({"a": [0, 0, 0, 1, 1, 1], "b": [0, 1, 2] * 2}).items()
    }
    main = {name: terms[name] for name in "ab"}

    def study(weights=TRUTH, change=lambda Y, s: Y, people=12, runs=8):
        data = [subject(factorial_G(weights * varied(rng, 3)), rng, runs) for _ in range(people)]
        onsets = (rng.permuted(np.tile(range(6), (runs, 1)), axis=1).ravel() for _ in data)
        sizes = rng.lognormal(0, 0.25, people)
        return [
            rebuilt(d, change(x * d.Y, s), onset=onset)
            for s, (d, x, onset) in enumerate(zip(data, sizes, onsets, strict=True))
        ]

    def wild(Y, s):
        return Y + (s == 0) * (np.arange(len(Y)) == 7)[:, None] * 100 * rng.normal(size=Y.shape)

    def uniform(Y, _):
        return Y + np.tile([0, 0, 0, 0.5, 0.5, 0.5], 8)[:, None]

    def copies(Y, s):
        return np.tile(Y[:6], (8, 1)) + 0.1 * Y if s == 0 else Y

    hands = real_studies()["correlation"]
    rows = {
        "sound": (lambda: spoken(study(), main), 0.4),
        "sound, 6 people in 4 runs": (lambda: spoken(study(people=6, runs=4), main), 0.4),
        "sound, 60 people": (lambda: spoken(study(people=60), main), 0.1),
        "noise shared by neighbours": (
            lambda: spoken(
                study(0, lambda Y, _: Y + np.roll(Y, 6, 0) * (np.arange(48) > 5)[:, None]), main
            ),
            0.05,
        ),
        "a wild row": (lambda: spoken(study(change=wild), main), 0.05),
        "a person in other units": (
            lambda: spoken(study(change=lambda Y, s: Y * (1 if s else 100)), main),
            0.05,
        ),
        "a person's runs are copies": (lambda: spoken(study(TRUTH / 5, copies), main), 0.05),
        "a noisier group": (
            lambda: spoken(
                study(change=lambda Y, s: Y + 2 * (s % 2) * rng.normal(size=Y.shape)), main
            ),
            0.05,
        ),
        "a shift of the mean": (lambda: spoken(study(TRUTH * [0, 1, 1], uniform), main), 0.05),
        "no identity": (lambda: spoken(study(), {"x": random_G(rng, 6, 2)}, null=0), 0.05),
        "hands, differences of runs": (
            lambda: spoken([differences(d, rng) for d in hands[0]], hands[1]),
            0.05,
        ),
    }
    found = {name: rate(draw, share) for name, (draw, share) in rows.items()}
    found |= {name: pd.Series(spoken(*own)) for name, own in real_studies().items()}
    found["memory, by position"] = pd.Series(spoken(memory("V3AB", True), {"cosine": COSINE}))
    return pd.DataFrame(found).T


if __name__ == "__main__":
    parts = [
        arbitrary_models,
        onsets_and_maps,
        groups,
        absence,
        correlations,
        differences_in_r,
        checks,
    ]
    tables = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for part in [each for each in parts if each.__name__ in sys.argv] or parts:
            tables[part.__name__] = table = part(np.random.default_rng(0)).astype(float)
            print(f"\n{part.__doc__}\n{table.round(3).to_string()}", flush=True)
