"""The library calls behind `plan`, and its report."""

import pandas as pd

import bayespcm as bp
from bayespcm.cli.compare import read_regions
from bayespcm.cli.models import read_models
from bayespcm.cli.options import PlanOptions
from bayespcm.cli.output import CONFUSION, POWER, Outcome, cells, drawn
from bayespcm.data.study import Study
from bayespcm.support.messages import listed


def from_files(given: PlanOptions) -> Outcome | None:
    """Read the models and any pilot, and simulate studies of each size."""
    if not (given.model or given.factors):
        raise ValueError("Give at least one --model NAME=FILE, or a table of --factors.")
    if not given.weight and (not given.data or given.spread is not None):
        raise ValueError("Give a pilot's files alone, or a guess as --weight NAME=VALUE.")
    if not (given.data or given.runs):
        raise ValueError("Without a pilot, give the numbers of runs to try, as --runs 4,8.")
    sizes: dict = {
        "n_people": _numbers("people", given.people),
        "n_runs": _numbers("runs", given.runs),
    }
    hypotheses, pilot = read_models(given.model, given.factors, False, given.encoding), None
    read = {"lines": {"Data": "a guess"}, "subjects": pd.DataFrame()}
    if given.data:
        regions, read, *_ = read_regions(given)
        hypotheses = hypotheses.matched(Study.of(pilot := regions["mask"]).conditions)
        hypotheses.check(pilot)
    weights = _weights(given.weight, list(hypotheses.matrices)) if given.weight else None
    if given.dry_run:
        return None
    joint = bp.Component(hypotheses.joint, hypotheses.matrices)
    found = bp.plan(
        pilot,
        [joint, *(model for model in hypotheses.models if model.name != joint.name)],
        **sizes,
        weights=weights,
        spread=given.spread,
        n_channels=given.channels,
        run_effect=given.run_effect,
        seed=given.seed,
    )
    page = {
        "source": read["lines"]["Data"],
        "count": len(pilot or ()),
        "plan": found,
        "sentences": [found.sentence(joint.name, label) for label in joint.parameters],
        "figure": drawn(bp.plot.power, found, size=(8, 4)),
        "power": cells(found.power, ".2f"),
        "confusion": cells(found.confusion, ".2f") if found.confusion.shape[1] > 1 else None,
    }
    tables = {POWER: found.power, CONFUSION: found.confusion}
    return Outcome(read, str(found), "plan.html", page, {"plan": found}, tables)


def _numbers(option: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(each) for each in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--{option} {text} is not a list of whole numbers, as 8,12.") from None


def _weights(pairs: list[str], labels: list[str]) -> dict[str, float]:
    found = dict.fromkeys(labels, 0.0)
    for pair in pairs:
        label, _, value = pair.rpartition("=")
        if label not in found:
            raise ValueError(f"--weight {pair} names no matrix. Choose from {listed(labels)}.")
        try:
            found[label] = float(value)
        except ValueError:
            raise ValueError(f"--weight {pair} has no number. Write it as {label}=0.1.") from None
    return found
