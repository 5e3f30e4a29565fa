"""The files that a plug-in consists of, so that they can be copied to a host and compared."""

import sys
from itertools import takewhile
from pathlib import Path


def import_root(path: Path) -> Path:
    """The folder to import a plug-in from: its own, or the one that holds its outermost package."""
    packages = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), path.parents))
    return (packages[-1] if packages else path).parent


def source_files(path: Path) -> dict[str, Path]:
    """The plug-in's file and the neighbours that it imports, by their paths from its root."""
    from modulefinder import ModuleFinder  # slow to load

    root = import_root(path)
    parts = path.relative_to(root).with_suffix("").parts
    # An installed plug-in has every library for a neighbour, so only its own package counts.
    is_installed = root.name.endswith("-packages")
    others = [each.stem for each in root.iterdir() if each.stem != parts[0]] if is_installed else []
    finder = ModuleFinder([str(root)], excludes=["dremnet", *sys.stdlib_module_names, *others])
    if len(parts) == 1:
        finder.run_script(str(path))
    else:
        finder.import_hook(".".join(parts).removesuffix(".__init__"))
    found = [Path(file) for each in finder.modules.values() if (file := vars(each)["__file__"])]
    return {file.relative_to(root).as_posix(): file for file in found if file.suffix == ".py"}
