"""Run the illustrated scripts, and write each as a page with its output and figures.

    python docs/tools/redraw.py [NAME ...]

In a script, "# %%" starts a section. The comment that follows is Markdown, and the rest is code.
After "# %% picture" the page shows the result alone.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parents[1]
SCRIPTS = [DOCS / "concepts.py", *sorted(DOCS.glob("tutorials/*.py"))]


def sections(script):
    """Yield each section's text and code, and whether the code is shown."""
    _, *parts = re.split(r"^# %%(.*)\n", script.read_text(), flags=re.MULTILINE)
    for kind, part in zip(parts[::2], parts[1::2], strict=True):
        comment = re.match(r"(#.*\n)*", part)[0]
        text = re.sub(r"^# ?", "", comment, flags=re.MULTILINE)
        yield text.strip(), part[len(comment) :].strip(), kind.strip() != "picture"


def run(script, folder):
    """Write the page and its figures into a folder, and return the script's variables."""
    variables, page = {"__name__": "__main__"}, []
    pyplot.switch_backend("agg")
    for text, code, shown in sections(script):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings():
            warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
            warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
            # `pymc_patterns` sets this filter, which would not outlast its section.
            warnings.filterwarnings("ignore", "Numba will use object mode to run patterns_rv")
            exec(compile(code, str(script), "exec"), variables)
        page += [text, f"```python\n{code}\n```" if code and shown else ""]
        if output := re.sub(r" +$", "", printed.getvalue().rstrip(), flags=re.MULTILINE):
            page.append(f"```text\n{output}\n```")
        for figure in map(pyplot.figure, pyplot.get_fignums()):
            name = f"{script.stem}_{re.sub(r'[^a-z]+', '_', figure.get_label().lower())}.png"
            figure.savefig(folder / name, dpi=90, bbox_inches="tight", metadata={"Software": None})
            page.append(f"![{figure.get_label()}]({name})")
        pyplot.close("all")
    if script.parent != DOCS:
        page.append(f"All of this page is the script [{script.name}]({script.name}).")
    note = f"<!-- `make pictures` writes this page from {script.name}. -->"
    (folder / f"{script.stem}.md").write_text("\n\n".join([*filter(None, page), note]) + "\n")
    return variables


def readme():
    """Draw the figure of the README's example."""
    code = re.search(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[1]
    with contextlib.redirect_stdout(io.StringIO()):
        exec(code, {})
    pyplot.gcf().set_size_inches(5, 2.6)
    pyplot.savefig(DOCS / "weights.png", dpi=120, metadata={"Software": None})
    pyplot.close("all")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for script in SCRIPTS:
            if script.stem in sys.argv or len(sys.argv) == 1:
                run(script, script.parent)
        readme()
