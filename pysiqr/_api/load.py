"""Loading a saved fit."""

import os

from pysiqr._results.collection import QuantileFits
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.kinds import IdcFit, LqrIndexFit, NiwcqrFit, QuantileFit
from pysiqr._results.linear_fit import LinearFit, LinearFits
from pysiqr._results.storage.files import as_path, read_file

_KINDS = {"siqr": QuantileFit, "lqr_index": LqrIndexFit, "rq": LinearFit, "idc_ls": IdcFit, "niwcqr": NiwcqrFit}


def load(path: str | os.PathLike[str]) -> SingleIndexFit | QuantileFits:
    """Read a fit or a collection that `SingleIndexFit.save` wrote, in this or any earlier version.

    No code in the file is run. The fit predicts, tests and prints as it did; whatever needs the
    training rows raises `NotAvailableError`.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    SingleIndexFit or QuantileFits
        Of the class that was saved.

    Raises
    ------
    ModelFileError
        If the file is truncated, altered, too large or of a newer format.

    Examples
    --------
    >>> import pathlib, tempfile, pysiqr
    >>> boston = pysiqr.datasets.load_boston()
    >>> fit = pysiqr.idc_ls("medv ~ index(rm + log(lstat)) + ptratio", boston)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "houses.json"))
    ...     loaded = pysiqr.load(pathlib.Path(folder, "houses.json"))
    >>> loaded.predict(boston).equals(fit.predict(boston))
    True
    """
    records, anova = read_file(as_path(path))
    fits = [_KINDS[record.function](record) for record in records]
    if anova is None:
        return fits[0]
    collection = LinearFits if records[0].function == "rq" else QuantileFits
    return collection([fit for fit in fits if isinstance(fit, QuantileFit)], anova)
