"""Downloading the example studies, with checksums."""

from pathlib import Path
from typing import NamedTuple

import pooch

from bayespcm.files import FileName
from bayespcm.messages import check_choice

_GITHUB = "https://raw.githubusercontent.com"
_PCM = f"{_GITHUB}/jdiedrichsen/pcm_toolbox/4c72c0b83449697ff0b7a02f65ea60e6d855ef23"
_RSA = f"{_GITHUB}/rsagroup/rsatoolbox/main/demos/92imageData"


class Example(NamedTuple):
    """One file."""

    source: str  # its folder upstream
    path: str  # its place in the local folder
    sha256: str


EXAMPLES = {
    "finger": Example(
        f"{_PCM}/recipe_finger",
        "pcm/data_recipe_finger7T.mat",
        "923448f4e78c7bdc94afe5adc331df4aa63cd0e2083a77cf8869f498524ece4f",
    ),
    "correlation": Example(
        f"{_PCM}/recipe_correlation",
        "pcm/data_recipe_correlation.mat",
        "e7d2d3c0c7032456ac9db4890f22eded351e90d4ea42b5ff4839c2801958ac03",
    ),
    "nonlinear": Example(
        f"{_PCM}/recipe_nonlinear",
        "pcm/data_recipe_nonlinear.mat",
        "4e7bfc5d9dc50800b64ca017fad7ae5bd26be2243fc7e216cdb21a1ffbd7cb53",
    ),
    "rsa92_brain": Example(
        _RSA,
        "rsa92/92_brainRDMs.mat",
        "1743f90a15e895798a94318649e80e1123a7e5943a1703fa1dd7c31ea5780b7c",
    ),
    "rsa92_models": Example(
        _RSA,
        "rsa92/92_modelRDMs.mat",
        "e1d2b58bb2f9508bc13da4c81b94d1ab07823b25ed30b9563bd9d6d730c2a00a",
    ),
}


def fetch_example(name: str, *, folder: FileName | None = None, mirror: str | None = None) -> Path:
    """Return the file of an example study, downloading it unless a correct copy is at hand.

    Parameters
    ----------
    name : {"finger", "correlation", "nonlinear", "rsa92_brain", "rsa92_models"}
        The manual's page on files says whom to credit for each.
    folder : path, optional
        Default: the user's cache folder.
    mirror : str, optional
        The URL of a copy of such a folder, to use in place of the authors' repositories.
    """
    check_choice("name", name, EXAMPLES)
    source, path, sha256 = EXAMPLES[name]
    target = Path(pooch.os_cache("bayespcm") if folder is None else folder, path)
    url = f"{source}/{target.name}" if mirror is None else f"{mirror.rstrip('/')}/{path}"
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
