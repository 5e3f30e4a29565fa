"""The files that a plug-in consists of, so that they can be copied to a host and compared."""

import ast
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path


def import_root(path: Path) -> Path:
    """The folder to import a plug-in from: its own, or the one that holds its outermost package."""
    packages = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), path.parents))
    return (packages[-1] if packages else path).parent


def source_files(path: Path, more_modules: Iterable[str] = ()) -> dict[str, Path]:
    """The plug-in's file and the local modules that it imports, by their paths from its root.

    Local modules are found from import statements, and among the names in `more_modules`.
    """
    root, found = import_root(path), dict[str, Path]()
    own = path.relative_to(root).with_suffix("").parts
    # An installed plug-in shares its root with every library, so only its own package counts.
    is_installed = root.name.endswith("-packages")
    waiting = [own, *(tuple(name.split(".")) for name in more_modules)]
    while waiting:
        parts = waiting.pop()
        is_library = is_installed or parts[0] == "dremnet" or parts[0] in sys.stdlib_module_names
        if is_library and parts[0] != own[0]:
            continue
        if len(parts) > 1:  # To import a name is also to run the module that holds it.
            waiting.append(parts[:-1])
        for inner in (f"{'/'.join(parts)}.py", f"{'/'.join(parts)}/__init__.py"):
            file = root / inner
            # The folder's listing checks the name's case, which `is_file` ignores on macOS.
            if inner not in found and file.is_file() and file in file.parent.iterdir():
                found[inner] = file
                with suppress(SyntaxError):  # The plug-in has loaded, so it did not need this one.
                    waiting += _imported_names(root, Path(inner))
    return found


def _imported_names(root: Path, inner: Path) -> Iterator[tuple[str, ...]]:
    """Each name that a file imports, split at its dots. Not all of them are modules."""
    package = inner.parent.parts
    for statement in ast.walk(ast.parse((root / inner).read_bytes())):
        if isinstance(statement, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            home = package[: len(package) + 1 - statement.level] if statement.level else ()
            home += tuple(statement.module.split(".")) if statement.module else ()
            names = [alias.name for alias in statement.names]
            if names == ["*"]:
                names += [file.stem for file in root.joinpath(*home).glob("*.py")]
            yield from ((*home, name) for name in names)
