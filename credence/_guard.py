"""Credence's code is in a package named `app`, which a user's own `app.py` hides."""

import sys
from importlib.util import find_spec
from pathlib import Path


def require_own_app() -> None:
    # Importing it to see would run the user's file.
    spec = getattr(sys.modules["app"], "__spec__", None) if "app" in sys.modules else find_spec("app")
    found = Path(spec.origin) if spec and spec.origin else None
    if found is None or not (found.parent / "estimators" / "backtest.py").exists() or found.name != "__init__.py":
        raise ImportError(
            f"Credence's code is in a package named `app`, and {found or 'another module of that name'} hides it. "
            "Rename that module, or run Python from another folder."
        )
