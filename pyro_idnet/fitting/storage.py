"""A fit in one safetensors file: tensors, and a JSON header. Loading it runs no code."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import safetensors
import safetensors.torch
import torch
import xarray as xr

from ..endmembers import Start
from ..errors import InputError
from ..inference.diagnostics import Diagnostics
from ..io.filenames import in_utf8
from ..parts import Unknown
from ..parts.base import Part
from ..parts.sites import is_shipped
from ..settings import Settings, choose
from . import migration
from .fit import CrossValidation, Fit
from .groups import Groups
from .guesses import learn_guesses
from .presets import build_parts
from .validation import KINDS

# 2 adds a library; 3, labels, covariates and neighbours; 4, the scene's sites and merged materials.
FORMAT_VERSION = 4
KEY = "pyro_idnet"
# How a tensor's name begins in the code, and in the file, where the format fixes it.
STORED_AS = {
    "start.systematic_error": "start.doubt",
    "parts.autoguide.": "parts.added.",
    "checks.simulated_chi_square": "checks.simulated_misfit",
    "checks.chi_square_limit": "checks.misfit_limit",
}
MAY_LACK_VALUES = "labels.", "checks."  # NaN there is "not known", and no map rests on it
READ_AS = {stored: name for name, stored in STORED_AS.items()}


def save(path: Path, fit: Fit, preset: str, settings: Settings, seed: int) -> None:
    groups = {
        "start": {name: x for name, x in vars(fit.start).items() if not isinstance(x, dict)},
        "gap": fit.start.gap,
        "covariates": fit.start.covariates,
        "parts": fit.parts.state_dict(),
        "checks": fit.diagnostics._asdict(),
        "labels": fit.cross_validation._asdict() if fit.cross_validation else {},
    }
    tensors = {
        _renamed(f"{group}.{name}", STORED_AS): torch.as_tensor(value).cpu().contiguous().clone()
        for group, members in groups.items()
        for name, value in members.items()
    }
    header = {
        "format_version": FORMAT_VERSION,
        "preset": preset,
        "settings": vars(settings),
        "seed": seed,
        "sites": list(fit.parts.sites),
        "effective_pixels": fit.parts.effective_pixels,
        "parts": {
            role: _recipe(part) for role in KINDS if (part := getattr(fit.parts, role)) is not None
        },
        "bands": {name: coord.values.tolist() for name, coord in fit.bands.coords.items()},
        "bands_in_file": fit.bands.bands_in_file,
        **{name: getattr(fit, name) for name in ("names", "history", "notes", "label_titles")},
        **({"groups": fit.regrouping._asdict()} if fit.regrouping else {}),
    }
    header["checksum"] = _checksum(header, tensors)
    temporary = path.with_name(f".{path.name}.{uuid4().hex}")
    try:
        temporary.write_bytes(safetensors.torch.save(tensors, {KEY: json.dumps(header)}))
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror}. Choose another place.") from None
    finally:
        temporary.unlink(missing_ok=True)


def load(path: Path, chosen: dict[str, Any]) -> tuple[Fit, str, Settings, int]:
    """The fit, on the CPU, with its preset, settings and seed."""
    try:
        with in_utf8(path) as name, safetensors.safe_open(name, "pt") as file:
            header = json.loads(file.metadata()[KEY])
            keys = file.keys()
            stored = {key: file.get_tensor(key).clone() for key in keys}
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {header['format_version']}, and this pyro-idnet reads "
                f"up to {FORMAT_VERSION}. Upgrade it."
            )
        _check_whole(path, header, stored)
        return _rebuild(header, {_renamed(k, READ_AS): v for k, v in stored.items()}, chosen)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no model at {path}. Check the path.") from None
    except (
        safetensors.SafetensorError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is not a whole pyro-idnet model, or its parts have changed "
            f"({str(error).splitlines()[0]}). Give the model.safetensors of a finished run."
        ) from error


def _checksum(header: dict[str, Any], tensors: dict[str, torch.Tensor]) -> str:
    """A digest of all that a fit's answers rest on, but not of the names of a user's parts."""
    kept = {name: header[name] for name in ("names", "bands", "groups") if name in header}
    digest = hashlib.sha256(json.dumps(kept, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        values = tensor.float() if tensor.dtype == torch.bfloat16 else tensor  # NumPy lacks that
        digest.update(name.encode() + values.numpy().tobytes())
    return digest.hexdigest()


def _check_whole(path: Path, header: dict[str, Any], stored: dict[str, torch.Tensor]) -> None:
    """Versions 1 and 2 have no checksum."""
    cure = "Copy it again from where it was saved, or fit again."
    own = [f"parts.{role}." for role, part in header["parts"].items() if not part["shipped"]]
    for name, tensor in stored.items():
        if not name.startswith((*MAY_LACK_VALUES, *own)) and not tensor.isfinite().all():
            raise InputError(f"{path} is damaged: {name} holds NaN or infinity. {cure}")
    if header["format_version"] >= 3 and header["checksum"] != _checksum(header, stored):
        raise InputError(f"{path} is damaged: its contents don't match their checksum. {cure}")


def _rebuild(
    header: dict[str, Any], tensors: dict[str, torch.Tensor], chosen: dict[str, Any]
) -> tuple[Fit, str, Settings, int]:
    def group(name: str) -> dict[str, torch.Tensor]:
        prefix = f"{name}."
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    settings = choose(header["preset"], header["settings"])
    estimates: dict[str, Any] = group("start")  # what version 1 lacks stays empty
    start = Start(gap=group("gap"), covariates=group("covariates"), **estimates)
    recipes = header["parts"]
    made = {role: _make(role, recipes[role]) for role in recipes if role not in chosen} | chosen
    parts = build_parts(start, header["preset"], settings, made)
    parts.shared_error.directions = tensors["parts.shared_error.directions"]
    survey = group("parts.survey")
    parts.survey.hold({k: v for k, v in survey.items() if not k.startswith("discrepancy.")})
    state = group("parts")
    parts.guesses.gaussian = state.setdefault("guesses.gaussian", parts.guesses.gaussian)
    if "roughness" in header:  # versions 1 and 2, which knew of no range
        numbers = {"weight": 1 / header["roughness"], "shared": 0.25, "persistence": 0.0}
        state |= {f"spatial_prior.{name}": torch.tensor(x) for name, x in numbers.items()}
    if header["format_version"] < 4:
        migration.restore(parts, start, state)
        parts.effective_pixels = settings.sample_size
    else:
        for name, module in parts.named_modules():
            if isinstance(module, Unknown):
                module.loadings, module.sd = (state.get(f"{name}.{x}") for x in ("loadings", "sd"))
        parts.load_state_dict(state)
        parts.sites = {name: parts.sites[name] for name in header["sites"]}
        parts.effective_pixels = int(header["effective_pixels"])
    if not len(parts.guesses.gaussian):  # which earlier versions lack
        learn_guesses(parts)
    coords = {name: ("band", np.array(values)) for name, values in header["bands"].items()}
    bands = xr.Dataset(coords=coords)["band"].assign_attrs(bands_in_file=header["bands_in_file"])
    checks = Diagnostics(**{name: value.numpy() for name, value in group("checks").items()})
    labels = {name: value.numpy() for name, value in group("labels").items()}
    fit = Fit(
        start,
        parts,
        header["names"],
        bands,
        header["history"],
        checks,
        header["notes"],
        CrossValidation(**labels) if labels else None,
        Groups(**header["groups"]) if "groups" in header else None,
        header.get("label_titles", []),
    )
    return fit, header["preset"], settings, header["seed"]


def _renamed(key: str, prefixes: dict[str, str]) -> str:
    for old, new in prefixes.items():
        if key.startswith(old):
            return new + key.removeprefix(old)
    return key


def _recipe(part: Part) -> dict[str, Any]:
    """The part's class, and its arguments if they are plain numbers, text and lists."""
    try:
        arguments = json.loads(json.dumps(part.arguments, default=lambda array: array.tolist()))
    except (AttributeError, TypeError, ValueError):
        arguments = None
    return {"class": type(part).__name__, "shipped": is_shipped(type(part)), "arguments": arguments}


def _make(role: str, recipe: dict[str, Any]) -> Part:
    """Only from the classes that this program has already defined: nothing is imported."""
    classes: list[type] = [KINDS[role]]
    for known in classes:
        classes += known.__subclasses__()
    found = [
        c for c in classes if (c.__name__, is_shipped(c)) == (recipe["class"], recipe["shipped"])
    ]
    if not found or recipe["arguments"] is None:
        name = recipe["class"]
        call = "(...)" if recipe["arguments"] is None else ""
        raise InputError(
            f"This model has its own {role}, {name}. Give it with --part FILE.py:{name}{call}, or "
            f"as IDNet.load(path, {role}={name}(...))."
        )
    args, kwargs = recipe["arguments"]
    return found[-1](*args, **kwargs)  # type: ignore[no-any-return]
