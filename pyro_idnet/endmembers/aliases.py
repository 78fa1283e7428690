"""Earlier names of public attributes, which users' code may hold."""

from collections.abc import Callable
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type[Any])


def formerly(**names: str) -> Callable[[Class], Class]:
    """Let each `old="new"` name serve as an attribute, and as a keyword of the constructor."""

    def with_aliases(kind: Class) -> Class:
        init = kind.__init__

        @wraps(init)
        def renaming(self: Any, *args: Any, **kwargs: Any) -> None:
            renamed = {new: kwargs.pop(old) for old, new in names.items() if old in kwargs}
            init(self, *args, **kwargs | renamed)

        kind.__init__ = renaming
        for old, new in names.items():
            setattr(kind, old, property(attrgetter(new), doc=f"The earlier name of `{new}`."))
        return kind

    return with_aliases
