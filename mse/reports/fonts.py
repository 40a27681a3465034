"""The Latin letters of matplotlib's font, as a font of their own.

Each PDF embeds the letters that it uses. Picking those from the whole font, with its 6,000 glyphs
and their layout tables, is half of a figure's time.
"""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

import matplotlib as mpl
from fontTools import subset
from matplotlib.font_manager import FontEntry, fontManager

FAMILY = "DejaVu Sans Latin"
CHARACTERS = [*range(0x20, 0x100), *map(ord, "\N{MINUS SIGN}\N{EN DASH}")]
LAYOUT_TABLES = ["GDEF", "GPOS", "GSUB", "MATH", "FFTM"]


@functools.cache
def families() -> list[str]:
    """For `font.family`. Any other letter comes from the whole font."""
    options = subset.Options(glyph_names=True, notdef_outline=True, legacy_kern=True)
    options.drop_tables += LAYOUT_TABLES
    subsetter = subset.Subsetter(options)
    subsetter.populate(unicodes=CHARACTERS)
    whole = Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    try:
        folder = tempfile.mkdtemp(prefix="tuna-mse-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        path = str(Path(folder, whole.name))
        with subset.load_font(str(whole), options) as font:
            subsetter.subset(font)
            font.save(path)
    except OSError:
        return ["sans-serif"]
    fontManager.ttflist.append(FontEntry(fname=path, name=FAMILY, weight=400, size="scalable"))
    return [FAMILY, "sans-serif"]
