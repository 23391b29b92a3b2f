"""Opening a saved selection."""

import os

from pm_selective._keywords import explains_keywords
from pm_selective.selection import Selection
from pm_selective.storage.file import read


@explains_keywords
def load(path: str | os.PathLike[str]) -> Selection:
    """Open a selection that `Selection.save` wrote, in this or any earlier release.

    It gives the same tables and models as the one that was saved. The file holds no code, and
    none is run.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Selection

    Raises
    ------
    ValueError
        If the file is truncated or corrupt, is not a selection, or is from a newer release.
    """
    return Selection(read(path))
