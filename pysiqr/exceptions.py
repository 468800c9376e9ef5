"""Named errors and warnings.

Bad input raises a plain ``ValueError`` or ``TypeError``. A fit that is possible but doubtful
is returned with one of the warnings below, which ``fit.warnings`` also keeps.
"""


class SolverError(RuntimeError):
    """An exact quantile solver could not reach the optimum."""


class NotAvailableError(ValueError, AttributeError):
    """The fit does not hold what was asked for; the message says how to get it."""


class ModelFileError(ValueError):
    """A file is not a saved fit that this version can read, or a fit cannot be saved."""


class PysiqrWarning(UserWarning):
    """Base class of every warning in this package."""


Warnings = tuple[PysiqrWarning, ...]


class ConvergenceWarning(PysiqrWarning):
    """The iteration limit was reached."""


class MethodWarning(PysiqrWarning):
    """A published algorithm went plainly wrong here, so the result is not the one that it gives."""


class MissingDataWarning(PysiqrWarning):
    """Over a tenth of the rows were incomplete, and were left out."""


class BandwidthWarning(PysiqrWarning):
    """The plug-in bandwidth failed, and a cross-validated one took its place."""


class SparseDataWarning(PysiqrWarning):
    """Some rows lie so far from the rest, along the index, that their windows were widened."""


class UnitsWarning(PysiqrWarning):
    """The units of y make the weights of ``siqr(method="r")`` degenerate."""


class CollinearityWarning(PysiqrWarning):
    """Some columns are nearly dependent, or a constant or dependent one was left out."""


class FewRowsWarning(PysiqrWarning):
    """A scikit-learn regressor had too few distinct rows for its columns, and fitted principal components."""


class LevelSpellingWarning(PysiqrWarning):
    """Two labels differ only in case, spaces or Unicode form."""


class MissingLabelWarning(LevelSpellingWarning):
    """A label is text such as NA, which may stand for a missing value."""


class OutlierWarning(PysiqrWarning):
    """A few extreme values can steer the fit."""


class ExtremeQuantileWarning(PysiqrWarning):
    """Fewer than five rows are expected beyond the quantile."""


class ExtrapolationWarning(PysiqrWarning):
    """Some index values lie beyond the training data, where the link only continues in a line."""


class DirectionWarning(PysiqrWarning):
    """Another direction fits much better: the start or first stage does not suit this link."""


class WeakIndexWarning(PysiqrWarning):
    """The index explains next to nothing, so its direction is mostly noise."""


class IdentificationWarning(PysiqrWarning):
    """Other coefficients would give the same fitted values, so β cannot be read as it stands."""


class SecondIndexWarning(PysiqrWarning):
    """No longer raised: use ``specification_test``. A fit that was saved before version 0.3.0 may hold it."""


class FollowUpWarning(PysiqrWarning):
    """Follow-up ends before the quantile of a censored response is reached."""


class SeparationWarning(PysiqrWarning):
    """Some rows are fitted at the very edge of the family's range, so a coefficient has no finite estimate."""


class StandardErrorWarning(PysiqrWarning):
    """The standard errors may be too small, or some bootstrap replicates were lost."""


class ScalingWarning(PysiqrWarning):
    """The first coefficient is too near zero to divide by."""
