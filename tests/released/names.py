"""The public Python names, each with its parameters, and which of a release's no longer take its calls."""

import ast
import inspect
import pkgutil
from functools import reduce
from importlib import import_module

PUBLIC = ("app.estimators", "app.kinds.local", "app.problems", "app.reports.page", "credence")
_ONLY = {"app.kinds.local": ("fit", "fit_tables"), "app.reports.page": ("Provenance", "render_report")}


def public_names(packages=PUBLIC):
    found = {}
    for module in (module for package in packages for module in _modules(package)):
        for name in _ONLY.get(module.__name__) or getattr(module, "__all__", None) or _defined(module):
            value = getattr(module, name)
            found[f"{module.__name__}:{name}"] = _parameters(value)
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    found[f"{module.__name__}:{name}.{member}"] = _parameters(getattr(value, member, None))
    return found


def broken_names(released):
    broken = []
    for path, before in released.items():
        module, _, name = path.partition(":")
        try:
            after = _parameters(reduce(getattr, name.split("."), import_module(module)))
        except (ImportError, AttributeError):
            broken.append(f"{path} is gone")
            continue
        if before is not None and (after is None or not _accepts(after, before)):
            broken.append(f"{path} took {before}, and takes {after}")
    return broken


def _modules(package):
    top = import_module(package)
    below = pkgutil.walk_packages(getattr(top, "__path__", []), f"{package}.")
    return [top, *(import_module(each.name) for each in below if "._" not in each.name)]


def _defined(module):
    for node in ast.parse(inspect.getsource(module)).body:
        targets = getattr(node, "targets", None) or [getattr(node, "target", ast.Pass())]
        names = [getattr(node, "name", None), *(getattr(n, "id", None) for t in targets for n in ast.walk(t))]
        yield from (name for name in names if name and not name.startswith("_"))


def _parameters(value):
    """Spell them `name`, `name=` with a default, and `*name` where only a keyword will do."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return None
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return None
    return [
        "*" * (each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD))
        + each.name
        + "=" * (each.default is not each.empty or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
        for each in parameters
    ]


def _accepts(after, before):
    positional = [name.rstrip("=") for name in before if not name.startswith("*")]
    is_optional = {name.strip("*="): name.endswith("=") for name in after}
    was_optional = {name.strip("*="): name.endswith("=") for name in before}
    return (
        [name.rstrip("=") for name in after[: len(positional)]] == positional
        and was_optional.keys() <= is_optional.keys()
        and all(optional or was_optional.get(name) is False for name, optional in is_optional.items())
    )
