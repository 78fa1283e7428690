"""What materials are called when nothing names them."""

import re


def default_names(n_endmembers: int) -> list[str]:
    return [f"material {number}" for number in range(1, n_endmembers + 1)]


def is_unnamed(name: str) -> bool:
    return re.fullmatch(r"material \d+", name) is not None
