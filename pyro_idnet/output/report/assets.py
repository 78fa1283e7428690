"""The pages' templates and scripts, and the policy that lets those run and nothing else."""

import base64
import hashlib
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jinja2

from .packing import deflated
from .prose import with_code

FOLDER = Path(__file__).parent
# They share one module's scope, since a page opened from a file can't import.
SCRIPTS = (
    "unpack grid layers spectra view gestures places map charts inspector address printing main"
)


class Assets(NamedTuple):
    script: str
    plotly: str  # deflated, to leave the room to the data
    plotly_notice: str
    policy: str


@cache
def assets() -> Assets:
    from plotly.offline import get_plotlyjs

    script, plotly = joined(SCRIPTS), get_plotlyjs()
    notice = plotly[: plotly.find("*/")].strip("/*\n")
    return Assets(script, deflated(plotly.encode()), notice, policy(script, plotly))


def joined(names: str) -> str:
    return "\n".join(
        (FOLDER / "scripts" / f"{name}.js").read_text("utf-8") for name in names.split()
    )


def policy(*scripts: str) -> str:
    return (
        "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"style-src 'unsafe-inline'; script-src {' '.join(map(_digest, scripts))}"
    )


def template(name: str, materials: list[str]) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([FOLDER / "templates", FOLDER]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["prose"] = partial(with_code, names=materials)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(name)


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
