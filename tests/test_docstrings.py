"""Every public name explains its own parameters, and has an example that runs as it stands."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

from bayespcm.io.writer import KINDS, class_of
from tests.interface import PACKAGES

ROOT = Path(__file__).parents[1]
PUBLIC = {f"{p.__name__}.{key}": getattr(p, key) for p in PACKAGES for key in p.__all__}
# An entry of a numpydoc section: names, perhaps a type, and an indented description.
ENTRY = re.compile(r"^(\S.*?)(?: : .*)?$((?:\n +.*)*)", re.MULTILINE)


def section(value, title):
    parts = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(value))
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def described(text):
    """List the names in a section that have a description, and not just a pointer elsewhere."""
    return [
        name.strip("* ")
        for names, words in ENTRY.findall(text)
        for name in names.split(",")
        if words.strip() and not re.match(r"(As (in|for)|See) `|Likewise", words.strip())
    ]


def resolved(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def test_what_counts_as_described():
    text = "a, b : int\n    Two.\nc : float\nd\n    As in `fit`.\n**e\n    More;\n    see `fit`."
    assert described(text) == ["a", "b", "e"]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_described(name):
    value = PUBLIC[name]
    is_warning = inspect.isclass(value) and issubclass(value, Warning)
    parameters = [] if is_warning else inspect.signature(value).parameters
    assert sorted(described(section(value, "Parameters"))) == sorted(parameters)


def test_the_reference_shows_the_true_defaults():
    """It takes the first choice in braces for the default, and one default for a whole entry."""
    for name, value in PUBLIC.items():
        text = section(value, "Parameters")
        for names, kind in re.findall(r"^(\w.*?)(?: : (.*))?$", text, re.MULTILINE):
            given = inspect.signature(value).parameters
            defaults = {repr(given[each].default) for each in names.split(", ")}
            assert len(defaults) == 1, (name, names)
            if kind.startswith("{"):
                assert kind.endswith("}"), (name, names)
                assert defaults == {repr(kind.split('"')[1])}, (name, names)


# With the file at hand, nothing is downloaded.
NEEDS = {"bayespcm.io.fetch_example": pytest.mark.data("pcm/data_recipe_finger7T.mat")}


@pytest.mark.parametrize("name", [pytest.param(name, marks=NEEDS.get(name, ())) for name in PUBLIC])
def test_example_runs_alone(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    text = section(PUBLIC[name], "Examples")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    run = [each.source for each in example.examples if not each.options.get(doctest.SKIP)]
    assert re.search(rf"\.{name.rpartition('.')[2]}\b", "".join(run)), "No example uses it."
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed = runner.run(example, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)


def test_cited_papers_are_on_the_page_of_references():
    cited = {
        link
        for value in PUBLIC.values()
        for link in re.findall(r"https://\S+", section(value, "References"))
    }
    listed = set(re.findall(r"\((https://\S+)\)", (ROOT / "docs/citing.md").read_text()))
    assert cited
    assert cited <= listed


def test_the_reference_holds_each_public_name_and_result_once():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    shown = [resolved(path) for path in re.findall(r"^::: (\S+)", pages, re.MULTILINE)]
    # A mesh is saved with its maps, but is no result.
    wanted = {*PUBLIC.values(), *map(class_of, KINDS.keys() - {"Cortex"})}
    assert len(shown) == len(set(shown))
    assert wanted - set(shown) == set()
