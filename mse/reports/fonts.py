"""The Latin letters of matplotlib's font, as a font of their own.

Each PDF embeds the letters that it uses. Picking those from the whole font, with its 6,000 glyphs
and their layout tables, is half of a figure's time, and a quarter of a repeated fit's.
"""

import atexit
import functools
import io
import shutil
import tempfile
from pathlib import Path

import matplotlib as mpl
from fontTools import subset
from matplotlib.font_manager import FontEntry, fontManager

from mse.system.cache import remembered

FAMILY = "DejaVu Sans Latin"
CHARACTERS = [*range(0x20, 0x100), *map(ord, "\N{MINUS SIGN}\N{EN DASH}")]
LAYOUT_TABLES = ["GDEF", "GPOS", "GSUB", "MATH", "FFTM"]
WHOLE = Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")


@functools.cache
def families() -> list[str]:
    """For `font.family`. Any other letter comes from the whole font."""
    try:
        folder = tempfile.mkdtemp(prefix="tuna-mse-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        path = str(Path(folder, WHOLE.name))
        Path(path).write_bytes(remembered((_latin, mpl.__version__), _latin))
    except OSError:
        return ["sans-serif"]
    fontManager.ttflist.append(FontEntry(fname=path, name=FAMILY, weight=400, size="scalable"))
    return [FAMILY, "sans-serif"]


def _latin() -> bytes:
    options = subset.Options(glyph_names=True, notdef_outline=True, legacy_kern=True)
    options.drop_tables += LAYOUT_TABLES
    subsetter, content = subset.Subsetter(options), io.BytesIO()
    subsetter.populate(unicodes=CHARACTERS)
    with subset.load_font(str(WHOLE), options) as font:
        subsetter.subset(font)
        font.save(content)
    return content.getvalue()
