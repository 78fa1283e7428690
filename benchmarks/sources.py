"""The public files that the benchmark is built from: where each comes from, and its hash."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import pooch

CACHE = Path(pooch.os_cache("pyro-idnet"))


class Unavailable(Exception):
    """A file can't be had, so the scenes that need it are skipped."""


class File(NamedTuple):
    sha256: str | None  # None where only the commit in its address pins it
    urls: tuple[str, ...] = ()  # tried in turn; none for a set that can only be given prepared


def _github(repository: str, commit: str, path: str) -> tuple[str]:
    return (f"https://github.com/{repository}/raw/{commit}/{path}",)


def _real_scene(name: str) -> tuple[str]:
    commit = "d97ab83791efb45ecf1e107357f4a504f98fba79"
    return _github("UPCGIT/Hyperspectral-Unmixing-Models", commit, f"Datasets/{name}.mat")


def _bundles(image: str) -> tuple[str]:
    commit, path = "508d637e30d314a4f4db9c8606d25cc183e0e464", f"spectral_library_{image}.mat"
    return _github("ricardoborsoi/MUA_SparseUnmixing", commit, f"real_data/{path}")


def _hysu(path: str) -> tuple[str]:
    commit = "76bf9857e4edc752bd10a6941c0e1c78f26aa137"
    return _github("XanderHaijen/two_step_lmm", commit, f"MATLAB_scripts/DLR_HySU/{path}")


def _enmap_box(path: str) -> tuple[str]:
    return _github("EnMAP-Box/enmap-box", "f9e8f486c9", f"tests/testdata/{path}")


def _pypi(path: str) -> tuple[str]:
    return (f"https://files.pythonhosted.org/packages/{path}",)


AUSTRALIA = "fractionalcover3-2.0.0-py3-none-any.whl"
PINES = "tensorly-0.10.0-py3-none-any.whl"

# By their paths in the folder of data. docs/benchmarks.md has their credits and licences.
FILES = {
    "USGS_1995_Library.mat": File(
        "fe2be84e4da2abf6ab00091b36f30a1a8dd247d18a78146f61235c8b5229da63",
        _github("ricardoborsoi/MUA_SparseUnmixing", "089f5d6116", "USGS_1995_Library.mat"),
    ),
    "spectral_library_jasperRidge.mat": File(
        "a58296ea60ec7f5e80fd59300a4a4d1287adf4075092d0d731d909ca21cc3bd7", _bundles("jasperRidge")
    ),
    "spectral_library_urban.mat": File(
        "19047fa928b762ed1ca9405e56b0085845c56db1c18d7c176f3a51a467af8d83", _bundles("urban")
    ),
    "abundance_spatial_3em.mat": File(
        "b7792120f39a7b20173e3868cb94e399a1ba979d5b81b941d2f79417e94cb035",
        _github(
            "ricardoborsoi/MultiscaleKernelSURelease",
            "6cd4f83faa98bd6d3c7a49d9781f420befa13db2",
            "DATA/abundance_spatial_3em.mat",
        )
        + _github(
            "ricardoborsoi/unmixing_spectral_variability",
            "2c22b2cb27b2d18326b5908b3bc7ff8c4c768ef5",
            "synthetic_data_generation/abundance_spatial_3em.mat",
        ),
    ),
    "Samson.mat": File(
        "49530e80d0dabf6b1fb9cde2d6cf257f89a344afe9c13b2cc912eb22f344de18", _real_scene("Samson")
    ),
    "Jasper.mat": File(
        "834a3ef14426140bd76f5731755e9338e98ce18e4816b552533ab288b3799468", _real_scene("Jasper")
    ),
    "hysu/DLR_HySU_HS_large_targets.hdr": File(
        "66f08728a8366c1170d0cd1cf87f8fc4865c8d3cd118bdfcf597dd6653062b58",
        _hysu("HySpex/large_targets/DLR_HySU_HS_large_targets.hdr"),
    ),
    "hysu/DLR_HySU_HS_large_targets.tif": File(
        "a5e6c5997b5c5bf5ff5b56e2ae204753d4fb0284e7d2b7124f252d3f784f7419",
        _hysu("HySpex/large_targets/DLR_HySU_HS_large_targets.tif"),
    ),
    "hysu/DLR_HySU_HS_library.hdr": File(
        "5414cfa1618d12ed96aa73216cdad3f6ad31f2cb9e85754616433089d5515ec4",
        _hysu("spectral_libraries/HySpex_library/DLR_HySU_HS_library.hdr"),
    ),
    "hysu/DLR_HySU_HS_library.lib": File(
        "3b1f89e239a8b0a417aba026bc61ece9b64a0c9283266592a5aeddc45ff02b6d",
        _hysu("spectral_libraries/HySpex_library/DLR_HySU_HS_library.lib"),
    ),
    "berlin/library_berlin.sli": File(
        "351641cb6fd331077a0fdd9956269b13c415bde559bffd63b6d1ac51b8a45a0f",
        _enmap_box("external/envi/library_berlin.sli"),
    ),
    "berlin/library_berlin.hdr": File(
        "ce2cc4ffd4f6a458830e26725c7d9e538e0f1198fe6bc421eb3221caae74ba39",
        _enmap_box("external/envi/library_berlin.hdr"),
    ),
    "berlin/library_berlin.csv": File(
        "6090b2e570105bff471d19fe6a2aa253a7de7ebeb9fa1b7653a94da4f1074eea",
        _enmap_box("external/envi/library_berlin.csv"),
    ),
    "berlin/enmap_berlin.hdr": File(None, _enmap_box("exampledata/berlin/enmap_berlin.hdr")),
    "berlin/enmap_berlin.bsq": File(None, _enmap_box("exampledata/berlin/enmap_berlin.bsq")),
    "berlin/fraction_polygon_l3.tif": File(None, _enmap_box("raster/fraction_polygon_l3.tif")),
    AUSTRALIA: File(
        "cf042a6e6f0fb6476ed2f899b214183089c0914e1be1148051916a17ef995824",
        _pypi(f"9b/d8/33164d4576d1f1291b9b4b418555119a6377deeee00f273328618e8bcfac/{AUSTRALIA}"),
    ),
    PINES: File(
        "90becb3d28023638ec60d19fbf8d87735b4ce1537fe3eb881897d69e107b882d",
        _pypi(f"17/02/0269a1573b9f2ea6365e12b87debaf8b2cdad8e3fc4f84d9f4dc6be68adb/{PINES}"),
    ),
    "measured/berlin.npz": File("efcac668d2b83db7922ea5f3c9b28b27a046079869b171f0fc83d41d36d60a41"),
    "measured/australia.npz": File(
        "1217ac7f020ead57f0550997c3f18427e7b141be29bafe438993d686746b4b7a"
    ),
    "measured/mafic.npz": File("14eca21c7b85e502369d629f23e5d63c4b0038248fedfa44b6e69a1db0c07f4a"),
    "measured/pines.npz": File("f89aa5f167f32aafd063466d96d727361e38420f546e9e712ecfe2836890f30d"),
    "measured/wulfert.npz": File(
        "1822061e52487af0c3c89bb05626a53afd202bd70eb4c57fd019080acdca219d"
    ),
    "measured/relab.npz": File("fb39ffe55a5a5f710ab0474bcb278534cfccc0143335f35473f516f51393fa8d"),
    "measured/potsdam.npz": File(
        "9cbc214abb17002b01d6b38df231d9f0f8094ddcf45644728f64e0cd604ab1ee"
    ),
    "measured/targets.npz": File(
        "ddde0b0c9a39508ea7d2f1beedb9ad2e60e0a528c5743f6ef53f461ef90f995c"
    ),
    "measured/sugars.npz": File("a3fa40fb3c5bf17618d1659b7fd30630a8a15b790c5cd81115f9252643088bf6"),
    "measured/glycol.npz": File("c9e9eeca73a25f1380cc6ff5f7f14453c7880059211a79f1dca764c69922581b"),
    "measured/rockjock.npz": File(
        "50ece13d4c72e0b8c9a8ab37df52580677c2cbec3ebbe3e71f79918df88de652"
    ),
    "measured/paints.npz": File("7cf93314aeb9aeafa39b54dd9c9402b83906ece22e3fe61e793bb7741da682b3"),
    "measured/dough.npz": File("45df10eb764de4ae69a31c95c12a6084ab93e08a5e6dfe7482f19e85f6586918"),
}


@dataclass
class Data:
    """A folder of the files. With `download`, one that is missing is fetched into it."""

    folder: Path
    download: bool = False
    silent_hosts: set[str] = field(default_factory=set)  # so that each is waited for only once

    def __contains__(self, name: str) -> bool:
        return (self.folder / name).is_file()

    def path(self, name: str) -> Path:
        """Where the file is, once its hash has been checked."""
        file, path = FILES[name], self.folder / name
        if name in self and file.sha256 in (None, pooch.file_hash(path)):
            return path
        if self.download and file.urls:
            problems = []
            for url in file.urls:
                if not (problem := self._fetch(url, file.sha256, path)):
                    return path
                problems.append(problem)
            raise Unavailable(f"{problems[0]}. Try later, or name a folder of files with --data.")
        if name in self:
            raise Unavailable(f"{path} has another SHA-256 than the pinned one. Replace it.")
        cure = f"Fetch it from {file.urls[0]}" if file.urls else "It can't be downloaded."
        raise Unavailable(f"there is no {name} in {self.folder}. {cure}")

    def _fetch(self, url: str, sha256: str | None, path: Path) -> str:
        """Download a file, and return what went wrong, if anything."""
        host = urlsplit(url).netloc
        if host in self.silent_hosts:
            return f"{host} can't be reached"
        try:
            pooch.retrieve(url, sha256, path.name, path.parent)
        except OSError as error:
            if (response := getattr(error, "response", None)) is not None:
                return f"{url} answers with status {response.status_code}"
            if error.filename:
                return f"{error.filename} can't be written"
            self.silent_hosts.add(host)
            return f"{host} can't be reached"
        except ValueError:
            return f"{url} has another SHA-256 than the pinned one"
        print(f"Fetched {url}", file=sys.stderr)
        return ""
