"""Released import paths of names that now live in a higher layer."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def forwarded(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for `module` that fetches these names on first use."""

    def fetch(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return getattr(import_module(homes[name]), name)

    return fetch
