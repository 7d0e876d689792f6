"""Every table reader, on every way in which people save a table."""

import contextlib
import io
import zipfile
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayespcm as bp
from bayespcm.io import examples
from tests.io.matfiles import matlab_73

NUMBERS = [[0.25, -1.5, 2.75], [1.5, 0.125, 0.5], [3.25, 2.5, -0.75]]
NAMES = ["café", "house", "tool"]
TABLES = {
    "read_events": [["onset", "duration", "trial_type", "gain"]]
    + [[a, abs(b), name, c] for name, (a, b, c) in zip(NAMES, NUMBERS, strict=True)],
    "read_confounds": [["trans_x", "trans_y", "csf"], *NUMBERS],
    "read_labels": [["run", "condition"], *map(list, zip([1, 1, 2], NAMES, strict=True))],
    "read_datasets": [["run", "condition", "v1", "v2", "v3"]]
    + [[1, name, *row] for name, row in zip(NAMES, NUMBERS, strict=True)],
    "read_matrix": [
        ["", *NAMES],
        *([name, *row] for name, row in zip(NAMES, NUMBERS, strict=True)),
    ],
}


def text(rows, separator=",", decimal=".", end="\n"):
    cells = [[c if isinstance(c, str) else str(c).replace(".", decimal) for c in r] for r in rows]
    return "".join(separator.join(row) + end for row in cells)


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    "bom": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, "\t", end="\r\n").encode("utf-16"),
    "windows": lambda t: text(t, ";", ",", "\r\n").encode("cp1252"),
    "tab with decimal commas": lambda t: text(t, "\t", ",").encode(),
    "headers": lambda t: text([[f" {name.upper()} " for name in t[0]], *t[1:]]).encode(),
    "title": lambda t: text([["Study 2"], [], *t]).encode(),
    "padded title": lambda t: text([["Study 2"] + [""] * (len(t[0]) - 1), *t]).encode(),
    "empty rows": lambda t: text([t[0], [], t[1], [""] * len(t[0]), *t[2:], []]).encode(),
    "index": lambda t: text([[i - 1 if i else "", *r] for i, r in enumerate(t)]).encode(),
    "xlsx": lambda t: workbook([["Study 2"], [], *t]),
}


def as_frame(found):
    if isinstance(found, list):
        return pd.DataFrame(found[0].Y, found[0].conditions)
    return found.rename(columns=str.lower)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("reader", TABLES)
def test_the_same_result_as_the_clean_file(reader, form, tmp_path):
    clean, other = tmp_path / "a.csv", tmp_path / ("a.xlsx" if form == "xlsx" else "b.csv")
    clean.write_text(text(TABLES[reader]), encoding="utf-8")
    other.write_bytes(FORMS[form](TABLES[reader]))
    read = getattr(bp.io, reader)
    pd.testing.assert_frame_equal(as_frame(read(other)), as_frame(read(clean)))


@pytest.mark.parametrize("form", [*FORMS, "numbered"])
def test_confounds_without_a_header(form, tmp_path):
    file = tmp_path / ("a.xlsx" if form == "xlsx" else "a.txt")
    special = {
        "headers": text(NUMBERS, "  ").encode(),
        "index": text([[i, *row] for i, row in enumerate(NUMBERS)]).encode(),
        "numbered": pd.DataFrame(NUMBERS).to_csv().encode(),
    }
    file.write_bytes(special.get(form) or FORMS[form](NUMBERS))
    assert bp.io.read_confounds(file).to_numpy().tolist() == NUMBERS


def test_a_row_of_units_is_not_taken_for_the_header(tmp_path):
    (tmp_path / "a.csv").write_text(text([["x", "y", "z"], ["mm", "mm", "mm"], *NUMBERS]))
    with pytest.raises(ValueError, match="line 2, column 'x': 'mm' is not a number"):
        bp.io.read_confounds(tmp_path / "a.csv")


@pytest.mark.parametrize("reader", TABLES)
def test_empty_and_truncated_tables(reader, tmp_path):
    whole = text(TABLES[reader]).encode()
    for name, content, message in [
        ("a.csv", b"", "is empty"),
        ("a.csv", whole[: whole.rindex(b",")], "line 4 has . cells|but line 4"),
        ("a.xlsx", workbook(TABLES[reader])[:-99], "cut short"),
        ("a.xlsx", workbook(TABLES[reader], [[1]]), "has the sheets"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=message):
            getattr(bp.io, reader)(tmp_path / name)


def test_numpy_data(tmp_path):
    design = {"condition": np.array(NAMES), "run": np.ones(3)}
    np.savez_compressed(tmp_path / "a.npz", Y=NUMBERS, G=np.eye(3), **design)
    np.save(tmp_path / "b.npy", NUMBERS)
    pd.DataFrame(design).to_csv(tmp_path / "labels.csv")
    for name, labels in [("a.npz", None), ("b.npy", tmp_path / "labels.csv")]:
        (found,) = bp.io.read_datasets(tmp_path / name, labels=labels)
        assert (found.Y.tolist(), found.conditions) == (NUMBERS, tuple(NAMES))
    assert bp.io.read_matrix(tmp_path / "a.npz", variable="G").trace() == 3
    with pytest.raises(ValueError, match="holds no labels"):
        bp.io.read_datasets(tmp_path / "b.npy")
    np.savez(tmp_path / "c.npz", Y=NUMBERS, condition=np.array(NAMES, dtype=object), run=[1] * 3)
    with pytest.raises(ValueError, match=r"'condition'.*Python objects"):
        bp.io.read_datasets(tmp_path / "c.npz")


@pytest.mark.parametrize(
    ("name", "readers", "message"),
    [
        ("afni/X.xmat.1D", "datasets matrix", "AFNI's design matrix.*read_regions"),
        ("afni/dfile_rall.1D", "datasets matrix", "give it as the confounds"),
        ("afni/motion_sub_001_censor.1D", "datasets matrix", "give it as the confounds"),
        ("atlas/atl-Anatom.lut", "datasets matrix", "look-up table.*beside its atlas"),
        ("atlas/atl-Anatom_space-MNI_dseg.nii", "datasets matrix labels", "It is an image"),
        ("gifti/ROI.32k.L.label.gii", "datasets matrix labels events", "It is an image"),
        ("spm_flanker/SPM.mat", "datasets matrix events confounds", "It is an SPM model"),
    ],
    ids=range(7),
)
def test_files_that_come_to_the_wrong_reader_are_sent_on(real_data, name, readers, message):
    for reader in readers.split():
        with pytest.raises(ValueError, match=message):
            getattr(bp.io, f"read_{reader}")(real_data(f"lab/{name}"))


def test_limits(tmp_path):
    with matlab_73(tmp_path / "a.mat") as file:
        file.create_dataset("Y", (10**6, 10**6), "f8", chunks=True)
    for shape, name in [((10**6, 10**6), "a.npz"), ((10**4, 10**4), "short.npz")]:
        with zipfile.ZipFile(tmp_path / name, "w") as archive, archive.open("Y.npy", "w") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
    for name, message in [
        ("a.mat", "the limit is"),
        ("a.npz", "the limit is"),
        ("short.npz", "cut short"),
    ]:
        with pytest.raises(ValueError, match=message):
            bp.io.read_datasets(tmp_path / name)
    column = np.arange(200_001.0)[:, None]
    with pytest.raises(ValueError, match="200,001 rows; the limit is 200,000"):
        bp.Dataset(column, condition=column)
    twice = np.arange(20_002)
    many = bp.Dataset(column[twice], condition=twice // 2, run=twice % 2)
    with pytest.raises(ValueError, match="10,001 conditions; the limit is 10,000"):
        bp.crossvalidated_G(many)  # so many are taken only as features
    rows = np.arange(20_001)
    long = bp.Dataset(
        np.random.default_rng(0).normal(size=(len(rows), 2)), condition=rows % 3, run=rows % 4
    )
    with pytest.raises(ValueError, match=r"20,001 rows.*noise_model='coupled'"):
        bp.evidence(long, bp.Fixed("m", np.eye(3)), noise_model="ar1")
    tempered = bp.evidence(long, bp.Fixed("m", np.eye(3)), noise_model="constant", method="aic")
    assert tempered.effective_channels.item() == pytest.approx(2, abs=0.05)


@contextlib.contextmanager
def server(content, requests):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200 if content else 404)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as own:
        Thread(target=own.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{own.server_port}"
        finally:
            own.shutdown()


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_examples_are_downloaded_once_and_checked(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    entry = examples.EXAMPLES["finger"][0]._replace(sha256=sha256(b"data").hexdigest())
    monkeypatch.setitem(examples.EXAMPLES, "finger", [entry])
    for content, error in [(b"other", "expected checksum"), (b"", "Could not download")]:
        with server(content, []) as url, pytest.raises((ValueError, OSError), match=error):
            bp.io.fetch_example("finger", folder=tmp_path, mirror=url)
        assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    with server(b"data", requests := []) as url:
        for _ in range(2):
            assert (
                bp.io.fetch_example("finger", folder=tmp_path, mirror=url).read_bytes() == b"data"
            )
    assert requests == ["/pcm/data_recipe_finger7T.mat"]


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_checksums_are_those_of_the_published_files(name, real_data):
    for example in examples.EXAMPLES[name]:
        assert sha256(real_data(example.path).read_bytes()).hexdigest() == example.sha256


def test_haxby_comes_as_a_folder_from_where_the_environment_says(real_data):
    folder = real_data("haxby").resolve()
    assert bp.io.fetch_example("haxby", mirror="file:///nowhere") == folder
    urls = [f"{each.source}/{each.name}".partition("mvpa2/data/")[2] for each in examples._haxby()]
    assert len(set(urls)) == 37
    assert {"haxby2001/sub001/BOLD/task001_run012/bold_moest.txt", "mask.nii.gz"} < set(urls)
