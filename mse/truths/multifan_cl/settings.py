"""`om=multifan_cl`."""

from pathlib import Path
from typing import Any

from mse.truths.imported.assessment import Assessment
from mse.truths.imported.settings import Imported
from mse.truths.multifan_cl.files import rep_files
from mse.truths.multifan_cl.reading import Reading
from mse.truths.multifan_cl.run import Run


class MultifanCL(Imported):
    """An operating model from a rep and its par. Several runs have equal weights."""

    # Summed over quarters, skipjack's FMSY is 2.6, so the usual 3 would all but bar overfishing.
    max_f: float = 10.0
    # The fisheries, numbered from 1, whose CPUE procedures see. None is the run's own indices.
    indices: tuple[int, ...] | None = None

    def files(self, data: Any) -> list[Path]:
        return rep_files(data)

    def read(self, path: Path) -> Assessment:
        return Reading(Run(path), self.indices, self.tolerance).assessment()
