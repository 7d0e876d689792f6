"""Models of one's own: what they get, and what is refused."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import own_models
from tests.catalogue import ByEarlierRecipe

DESIGN = {"condition": np.tile(range(5), 6), "run": np.repeat(range(6), 5)}
EYE = np.eye(3)


def with_terms(kinds, terms):
    return type("Own", (bp.Model,), {"terms": lambda self, conditions: terms})("m", kinds)


@pytest.mark.parametrize("model", [own_models.Neighbours("m"), ByEarlierRecipe("m")])
def test_a_sum_of_ones_own_gets_the_weights_of_a_component_model(model):
    data = bp.simulate(model, [0.2, 0.3], **DESIGN, n_subjects=8, seed=0)
    (own, _), (shared, _) = model.terms(range(5))
    same = bp.Component("m", {"own": own, "shared": shared})
    found, expected = bp.population(data, model), bp.population(data, same)
    assert found.components.index.tolist() == [("m", "own"), ("m", "shared")]
    pd.testing.assert_frame_equal(found.components, expected.components)
    pd.testing.assert_frame_equal(found.verdicts, expected.verdicts)


def test_a_correlation_of_ones_own_gets_an_r_and_a_profile():
    side = np.kron(np.diag([1, 0]), np.eye(3))
    terms = [(side, {"u": 1}), (np.eye(6) - side, {"v": 1})]
    terms.append((np.kron(1 - np.eye(2), EYE), {"u": 0.5, "v": 0.5, "rho": 1}))
    own = with_terms({"rho": "correlation", "u": "variance", "v": "variance"}, terms)
    same = bp.Correlation("m", 3, common=False)
    design = {"condition": np.tile(range(6), 6), "run": np.repeat(range(6), 6)}
    data = bp.simulate(same, [1, 0.5, 0.6], **design, n_subjects=8, seed=0)
    found, expected = (bp.population(data, model).components for model in (own, same))
    assert_allclose(found.loc["m", "rho"], expected.loc["m", "r"])
    assert_allclose(*(bp.profile_correlation(data, model, r=[0, 0.6]) for model in (own, same)))


def test_terms_are_matched_by_label_and_those_of_one_weight_are_added():
    first = pd.DataFrame(np.diag([1.0, 2, 3]), list("cab"), list("cab"))
    model = with_terms({"w": "variance"}, [(first, {"w": 1}), (EYE, {"w": 1})])
    assert_allclose(model.G([2], conditions=list("abc")), np.diag([6, 8, 4]))


@pytest.mark.parametrize(
    ("kinds", "terms", "message"),
    [
        ({"w": "weight"}, [], "the kind of w.*variance"),
        (["w"], [], "must give each label its kind"),
        ({"w": "variance"}, None, "list of pairs"),
        ({"w": "variance"}, [EYE], "list of pairs"),
        ({"w": "variance"}, [(EYE, {"v": 1})], "names 'v', which is no parameter"),
        ({"w": "variance"}, [(EYE, {"w": 0.3})], "to the power 0.3.*Nonlinear"),
        ({"w": "variance"}, [(EYE, {"w": -1})], "to the power -1"),
        ({"w": "variance"}, [(EYE, {"w": 2})], "needs a term of its own"),
        ({"w": "variance", "r": "correlation"}, [(EYE, {"w": 1})], "'r' needs a term"),
        ({"w": "variance"}, [(-EYE, {"w": 1})], "the term of 'w'.*semidefinite"),
        ({"w": "variance"}, [(np.tri(3), {"w": 1})], "term 1.*symmetric"),
        ({"w": "variance"}, [(np.eye(4), {"w": 1})], "has 4 rows but the data have 3"),
    ],
)
def test_faults_are_named(kinds, terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        with_terms(kinds, terms).G([1] * len(kinds), conditions=range(3))


def test_a_model_needs_terms_and_cannot_be_changed():
    with pytest.raises(TypeError, match="does not define a G"):
        bp.Model("m").G(conditions=range(3))
    with pytest.raises(AttributeError, match="cannot be changed"):
        own_models.Neighbours("m").hold = {"own": 1}


def test_the_examples_use_no_private_name():
    assert not re.search(
        r"\b_(?!_init__)\w|bayespcm\.", Path(own_models.__file__).read_text("utf-8")
    )


def test_only_the_models_folder_knows_their_types_and_private_attributes():
    def kinds(base):
        return [base, *(kind for each in base.__subclasses__() for kind in kinds(each))]

    classes = [k for k in (*kinds(bp.Model), bp.Family) if k.__module__.startswith("bayespcm")]
    names = {kind.__name__ for kind in classes}
    private = {n for k in classes for n in (*vars(k), *k.__annotations__) if re.match("_[a-z]", n)}
    found, root = [], Path(bp.__file__).parent
    for file in set(root.rglob("*.py")) - set(root.glob("models/*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr in private:
                found += [ast.unparse(node)] * (ast.unparse(node.value) != "self")
            elif isinstance(node, ast.Call | ast.Compare):
                text = ast.unparse(node)
                words = set(re.findall(r"\w+", text.replace("pm.Model", "")))  # that is PyMC's
                asks = re.match(r"(isinstance|issubclass|type|[gh][ea][ts]attr)\(", text)
                found += [text] * bool(asks and words & (names | private))
    assert found == []


def test_terms_that_go_by_position_warn_if_the_labels_were_sorted():
    names = ["thumb", "index", "middle"]

    class ByLabel(bp.Model):
        def terms(self, conditions):
            place = np.array([names.index(label) for label in conditions])
            return [(np.outer(place, place), {"w": 1})]

    design = {"condition": names * 2, "run": [1, 1, 1, 2, 2, 2]}
    bp.simulate(ByLabel("m", {"w": "variance"}), **design)
    with pytest.warns(UserWarning, match="look up each condition by its label"):
        bp.simulate(own_models.Neighbours("m"), [1, 1], **design)
