"""The look-up tables that name the regions of an atlas, as BIDS, FSL and FreeSurfer write them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from bayespcm.brain.atlases import LookUp
from bayespcm.data.labels import number_or_text
from bayespcm.files import existing_file, unreadable_as
from bayespcm.io.header import header_and_rows, key
from bayespcm.io.text import Row, is_number, read_rows
from bayespcm.messages import warn

# In order of preference.
_SUFFIXES = (".tsv", ".lut", ".ctab", ".txt", ".csv", ".xml")
# Parts of a file's name that say what kind of file it is, and not which atlas.
_GENERIC = {"nii", "gii", "gz", "lut", "label", "labels", "names", "colorlut", "lookup", "table"}
_NUMBER_HEADINGS = ("index", "id", "key", "value", "label", "number", "code", "roi", "region")
_NAME_HEADINGS = ("name", "label", "region", "roi", "structure", "abbreviation")
# A subject's table of trials may be named like the subject's atlas, and have numbered rows too.
_OF_A_STUDY = re.compile(r"(?i)\b(run|condition|onset|trial|trial_type|participant_id|trans_x)\b")
_COLOUR = re.compile("#[0-9a-fA-F]{6,8}")
_MOST_LEVELS = 4  # from a BIDS file up to the root of its dataset


def table_beside(atlas: Path, encoding: str | None) -> LookUp | None:
    """Return the look-up table that fits an atlas's name best, if there is one."""
    for path in _candidates(atlas):
        if _OF_A_STUDY.search(_start_of(path).partition("\n")[0]):
            continue
        try:
            return read_lookup(path, encoding)
        except ValueError as error:
            # Other files of such a name may be notes, or MRIcron's binary table of colours.
            if path.suffix.lower() in (".tsv", ".lut", ".ctab") and path.stat().st_size != 768:
                warn(f"The regions of {atlas.name} are not named by the table beside it. {error}")
    return None


def read_lookup(path: Path, encoding: str | None) -> LookUp:
    """Read a table with a number and a name per region, and perhaps a colour and a header."""
    if path.suffix.lower() == ".xml":
        pairs = _from_xml(path)
    else:
        rows = read_rows(path, encoding=encoding)
        pairs = _by_heading(rows, path) or _by_position(rows)
    if not any(name and not _COLOUR.fullmatch(name) for _, name in pairs):
        raise ValueError(
            f"{path} is not a look-up table. Give a line per region, with its number and its name, "
            "under the headings 'index' and 'name'."
        )
    names = dict(pairs)
    for number, name in pairs:
        if names[number] != name:
            raise ValueError(
                f"{path} names region {number} both {name!r} and {names[number]!r}. Keep one."
            )
    return LookUp(str(path), names)


def _candidates(atlas: Path) -> Iterator[Path]:
    """Yield tables whose name has no part that the atlas's lacks, the most specific first."""
    own, above = _parts(atlas), list(atlas.absolute().parents[:_MOST_LEVELS])
    roots = [i for i, folder in enumerate(above) if (folder / "dataset_description.json").exists()]
    folders = above[: roots[0] + 1] if roots else above[:1]
    fitting = [p for folder in folders for p in _tables_in(folder) if set() < _parts(p) <= own]
    yield from sorted(fitting, key=lambda path: -len(_parts(path)))
    if re.search("aseg|aparc|wmparc", atlas.name):
        yield from atlas.parent.glob("FreeSurferColorLUT.txt")
    # FSL keeps its descriptions one folder up, and lists the images in them.
    for path in (p for folder in above[:2] for p in _tables_in(folder) if p.suffix == ".xml"):
        images = re.findall(r"<summaryimagefile>(.*?)<", _start_of(path))
        if _fsl_name(atlas.name) in map(_fsl_name, images):
            yield path


def _start_of(path: Path) -> str:
    """Return the first lines of a file well enough to find ASCII words, also in UTF-16."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(2**16).replace(b"\0", b"").decode("ascii", errors="ignore")
    return ""


def _tables_in(folder: Path) -> list[Path]:
    found = [p for p in folder.glob("[!.]*") if p.suffix.lower() in _SUFFIXES and p.is_file()]
    return sorted(found, key=lambda path: (_SUFFIXES.index(path.suffix.lower()), path.name))


def _parts(path: Path) -> set[str]:
    return set(re.split(r"[_. ]+", path.stem.lower())) - _GENERIC


def _fsl_name(image: str) -> str:
    """One description serves the images of every threshold and resolution."""
    return re.sub(r"-thr\d+|-[\d.]+mm|\.nii(\.gz)?$", "", image.strip().rpartition("/")[2])


def _whole(cell: str | None) -> int | None:
    number = number_or_text((cell or "").strip().replace(",", "."))
    return number if isinstance(number, int) else None


def _by_heading(rows: list[Row], path: Path) -> list[tuple[int, str]]:
    def columns(header: list[str], headings: tuple[str, ...]) -> list[int]:
        """A heading such as "ROI name" counts by its last word, after the exact ones."""
        keys = [key(name).strip("#:") for name in header]
        words = [keys, [name.rpartition("_")[2] for name in keys]]
        return [j for h in headings for each in words for j, word in enumerate(each) if word == h]

    above = takewhile(lambda row: _whole(row.cells[0]) is None, rows[:10])
    for start, row in enumerate(above):
        if row.cells[0].startswith("#") or not columns(row.cells, _NAME_HEADINGS):
            continue
        header, body = header_and_rows(rows[start:], (), path)
        whole = [all(_whole(r.cells[j]) is not None for r in body) for j in range(len(header))]
        numbers = [j for j in columns(header, _NUMBER_HEADINGS) if whole[j]]
        names = [j for j in columns(header, _NAME_HEADINGS) if not whole[j]]
        if numbers and names:
            pairs = [(_whole(r.cells[numbers[0]]), r.cells[names[0]]) for r in body]
            return [(number or 0, "" if name == "n/a" else name) for number, name in pairs]
    return []


def _by_position(rows: list[Row]) -> list[tuple[int, str]]:
    """The colour precedes the name for FSL and ITK-SNAP, and follows it for FreeSurfer."""
    lines = [" ".join(row.cells).split() for row in rows if not row.cells[0].startswith("#")]
    # Workbench puts each name on a line of its own, above the number and the colour.
    if len(lines) % 2 == 0 and all(len(x) == 5 and all(map(is_number, x)) for x in lines[1::2]):
        lines = [[x[0], *name, *x[1:]] for name, x in zip(lines[::2], lines[1::2], strict=True)]
    numbers = [_whole(line[0]) for line in lines]
    first = next((i for i, number in enumerate(numbers) if number is not None), 0)
    if None in numbers[first:] or not lines:
        return []
    words = [line[1:] for line in lines[first:]]
    before, after = (min(_count_values(each[::way]) for each in words) for way in (1, -1))
    names = [each[before if before >= 3 else 0 :] for each in words]
    cut = [each[: len(each) - after] for each in names]
    # One or two final numbers belong to the names if these need them, as in "Area 4".
    if before < 3 and (after >= 3 or len(set(map(tuple, cut))) == len(cut)):
        names = cut
    return [
        (number or 0, " ".join(name)) for number, name in zip(numbers[first:], names, strict=True)
    ]


def _count_values(words: list[str]) -> int:
    """Count the numbers and colours that the words start with, but leave one word for the name."""
    values = takewhile(lambda w: is_number(w) or _COLOUR.fullmatch(w), words[:-1])
    return len(list(values))


def _from_xml(path: Path) -> list[tuple[int, str]]:
    """FSL's probabilistic atlases count their maps from 0, and their regions from 1."""
    with unreadable_as(path := existing_file(path), "XML"):
        root = ElementTree.parse(path).getroot()
    shift = root.findtext("header/type", "").strip().lower().startswith(("prob", "stat"))
    pairs = []
    for label in root.iter("label"):
        # AAL and SPM write the number and the name as elements.
        number = _whole(label.get("index") or label.findtext("index"))
        if number is not None:
            name = label.findtext("name") or label.text or ""
            pairs.append((number + (shift and "index" in label.attrib), name.strip()))
    return pairs
