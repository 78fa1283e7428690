"""The page's scripts, and the policy that lets them run and nothing else."""

import base64
import hashlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .packing import deflated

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

    files = (FOLDER / "scripts" / f"{name}.js" for name in SCRIPTS.split())
    script, plotly = "\n".join(file.read_text("utf-8") for file in files), get_plotlyjs()
    policy = (
        "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"style-src 'unsafe-inline'; script-src {_digest(script)} {_digest(plotly)}"
    )
    notice = plotly[: plotly.find("*/")].strip("/*\n")
    return Assets(script, deflated(plotly.encode()), notice, policy)


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
