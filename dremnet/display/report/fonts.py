"""The fonts of the figures."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from fontTools import subset  # type: ignore[import-untyped]
from matplotlib import get_data_path
from matplotlib.font_manager import fontManager

_WHOLE, _LEAN = "DejaVu Sans", "DejaVu Sans Lean"
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "PingFang SC", "Arial Unicode MS", "Droid Sans Fallback")
_USUAL = "".join(map(chr, range(32, 127))) + "é×θ−–…←→↔⁻⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉"
_NAMES = {1: _LEAN, 2: "Regular", 6: "DejaVuSansLean"}  # family, style and PostScript name


def font_families() -> list[str]:
    """Each character is taken from the first of them that has it."""
    with suppress(OSError):  # with no temporary folder, the same figures take longer
        _install_lean_font()
    installed = {font.name for font in fontManager.ttflist}
    return [name for name in (_LEAN, _WHOLE, *_OTHER_SCRIPTS) if name in installed]


@cache
def _install_lean_font() -> TemporaryDirectory[str]:
    """Cut the usual characters out of the whole font once. The cache keeps the folder till exit.

    matplotlib cuts each PDF's characters out of the font anew. With the 6,000 glyphs and the
    shaping tables of the whole font, that takes a third of a report's time.
    """
    options = subset.Options(legacy_kern=True, hinting=False, notdef_outline=True)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    cutter = subset.Subsetter(options)
    cutter.populate(text=_USUAL)
    folder = TemporaryDirectory(prefix="dremnet-", ignore_cleanup_errors=True)
    path = Path(folder.name, "lean.ttf")
    with subset.load_font(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), options) as font:
        cutter.subset(font)
        for record in font["name"].names:
            record.string = _NAMES.get(record.nameID, record.string)
        font["OS/2"].usWeightClass = 400  # which matplotlib calls normal
        font.save(path)
    fontManager.addfont(path)
    return folder
