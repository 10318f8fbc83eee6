"""Optional dependencies."""

import importlib.util


def require_extra(extra: str, *modules: str) -> None:
    """Raise an `ImportError` with the install command if one of `modules` is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ImportError(
                f"this needs {module}, from the '{extra}' extra of cbm-envs. "
                f'In a clone of the project, run: pip install ".[{extra}]"'
            )
