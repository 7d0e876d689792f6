"""Downloading the example studies, with checksums."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pooch

from bayespcm.support.files import FileName, as_path
from bayespcm.support.messages import check_choice

_GITHUB = "https://raw.githubusercontent.com"
_PCM = f"{_GITHUB}/jdiedrichsen/pcm_toolbox/4c72c0b83449697ff0b7a02f65ea60e6d855ef23"
_RSA = f"{_GITHUB}/rsagroup/rsatoolbox/main/demos/92imageData"
_PYMVPA = f"{_GITHUB}/PyMVPA/PyMVPA/996d1ff10a9fe3667035c1daf80fc018dd9e53e4/mvpa2/data"
_HAXBY = {
    "slice_bold.nii.gz": "bold_1slice.nii.gz",
    "events.tsv": "bold_events.tsv",
    "motion.txt": "bold_moest.txt",
}


class Example(NamedTuple):
    """One file."""

    source: str  # its folder upstream
    path: str  # its place in the local folder
    sha256: str
    name: str = ""  # its name upstream, if that is another


def _haxby() -> Iterator[Example]:
    for line in Path(__file__).with_name("haxby.sha256").read_text().splitlines():
        sha256, file = line.split()
        run, kind = file.split("_", 1)
        source = f"{_PYMVPA}/haxby2001/sub001/BOLD/task001_run0{run[-2:]}"
        place = (source, _HAXBY[kind]) if kind in _HAXBY else (_PYMVPA, kind)
        yield Example(place[0], f"haxby/{file}", sha256, place[1])


# An example of several files is given by their folder.
EXAMPLES = {
    "finger": [
        Example(
            f"{_PCM}/recipe_finger",
            "pcm/data_recipe_finger7T.mat",
            "923448f4e78c7bdc94afe5adc331df4aa63cd0e2083a77cf8869f498524ece4f",
        )
    ],
    "correlation": [
        Example(
            f"{_PCM}/recipe_correlation",
            "pcm/data_recipe_correlation.mat",
            "e7d2d3c0c7032456ac9db4890f22eded351e90d4ea42b5ff4839c2801958ac03",
        )
    ],
    "nonlinear": [
        Example(
            f"{_PCM}/recipe_nonlinear",
            "pcm/data_recipe_nonlinear.mat",
            "4e7bfc5d9dc50800b64ca017fad7ae5bd26be2243fc7e216cdb21a1ffbd7cb53",
        )
    ],
    "rsa92_brain": [
        Example(
            _RSA,
            "rsa92/92_brainRDMs.mat",
            "1743f90a15e895798a94318649e80e1123a7e5943a1703fa1dd7c31ea5780b7c",
        )
    ],
    "rsa92_models": [
        Example(
            _RSA,
            "rsa92/92_modelRDMs.mat",
            "e1d2b58bb2f9508bc13da4c81b94d1ab07823b25ed30b9563bd9d6d730c2a00a",
        )
    ],
    "haxby": list(_haxby()),
}


def fetch_example(name: str, *, folder: FileName | None = None, mirror: str | None = None) -> Path:
    """Return the file or folder of an example study, downloading what is not at hand.

    Parameters
    ----------
    name : str
        "finger", "correlation", "nonlinear", "rsa92_brain", "rsa92_models", or "haxby", a folder
        with one slice of 12 raw runs. The manual's page "Whom to cite" names the makers of each.
    folder : path, optional
        Where the files are kept. Default: the environment variable BAYESPCM_DATA, or else the
        user's cache folder.
    mirror : str, optional
        The URL of a copy of such a folder, to use in place of the authors' repositories.

    Examples
    --------
    >>> import bayespcm as bp
    >>> subjects = bp.io.read_datasets(bp.io.fetch_example("finger"))
    >>> len(subjects)
    7
    """
    check_choice("name", name, EXAMPLES)
    folder = folder or os.environ.get("BAYESPCM_DATA") or pooch.os_cache("bayespcm")
    first, *others = [_fetch(file, folder, mirror) for file in EXAMPLES[name]]
    return first.parent if others else first


def _fetch(example: Example, folder: FileName, mirror: str | None) -> Path:
    source, path, sha256, name = example
    target = as_path(folder) / path
    url = f"{source}/{name or target.name}" if mirror is None else f"{mirror.rstrip('/')}/{path}"
    if target.exists() and pooch.file_hash(str(target)) != sha256:
        raise ValueError(f"{target} is not the published file. Move it away to download that.")
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", target.name, target.parent))
    except ValueError:
        raise ValueError(
            f"The download from {url} does not have the expected checksum, and was discarded. "
            "Try again, or use another mirror."
        ) from None
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Without a connection, copy the file to {target}."
        ) from None
