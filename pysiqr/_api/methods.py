"""From a Spec to its fits: read the rows, refuse what the method cannot do, and run it."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from pysiqr._api.call import SpecCall, checksum
from pysiqr._api.outcome import Fitted
from pysiqr._api.sources import read_source
from pysiqr._api.spec import Spec
from pysiqr._inputs.arguments import check_choice
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.extras import EVENT, WEIGHT
from pysiqr._inputs.limits import SELECTING, ColumnLimit
from pysiqr._numerics.work import reporting

Fitter = Callable[[Source, Spec], list[Fitted]]
ON_PARTITIONS = "partitions"  # among what a published method takes


@dataclass(frozen=True)
class Method:
    """A value of `method` that takes any source and every option. `fit` returns a fit for each loss."""

    fit: Fitter
    columns: ColumnLimit = field(default_factory=ColumnLimit)

    def needs_one_place(self, spec: Spec) -> str | None:
        """Name this method if it cannot work on partitions."""
        return None

    def obstacle(self, source: Source, spec: Spec) -> str | None:
        """Say why this method cannot fit this, if it cannot."""
        return None

    def can_fit(self, source: Source, spec: Spec) -> bool:
        """Tell whether a call that named this method would be accepted."""
        return source.coding.p <= self.columns.most and self.obstacle(source, spec) is None


@dataclass(frozen=True)
class Published(Method):
    """A paper's algorithm, or R's. It fits one index to rows in one place, and of the options only those it `takes`.

    `function` stands in messages for a function whose methods are all like this.
    """

    most_rows: float = math.inf
    takes: Collection[str] = ("sandwich",)
    function: str | None = None

    def _name(self, spec: Spec) -> str:
        return self.function or f'method="{spec.method}"'

    def needs_one_place(self, spec: Spec) -> str | None:
        """See `Method.needs_one_place`."""
        return None if ON_PARTITIONS in self.takes else self._name(spec)

    def obstacle(self, source: Source, spec: Spec) -> str | None:
        """See `Method.obstacle`."""
        name, design = self._name(spec), source.design
        remedy = 'siqr(method="profile")' if self.function else 'method="profile"'
        if design is None and self.needs_one_place(spec):
            return f"{name} needs all rows in one place."
        if spec.se_method == "sandwich" and "sandwich" not in self.takes:
            return f'se_method="sandwich" needs {remedy}. With {name}, use se_method="bootstrap".'
        asked = {
            WEIGHT: spec.sample_weight is not None,
            "Z": spec.Z is not None,
            "n_indices": spec.n_indices != 1,
            "monotone": spec.monotone,
            "select": spec.select,
            EVENT: spec.event is not None,
            "family": spec.family != "gaussian",
            "share_direction": spec.share_direction,
        }
        if lacking := [option for option, given in asked.items() if given and option not in self.takes]:
            return f"{name} cannot honour {lacking[0]}. Use {remedy}."
        structure = source.coding.structure
        if not (replace(structure, offsets=()) if "offset" in self.takes else structure).is_single_index:
            terms = "s()" if "offset" in self.takes else "s(), offset()"
            return f"This method fits one index and nothing beside it. For {terms} or other terms use {remedy}."
        if design and EVENT in design.extras:
            return 'This method cannot honour a censored response. Use siqr(method="profile").'
        if design and len(design.y) > self.most_rows:
            return (
                f"{name} takes time in proportion to n², and is limited to {self.most_rows:,} rows; got "
                f"{len(design.y):,}. Use {remedy}."
            )
        return None


def run(spec: Spec, methods: Mapping[str, Method]) -> list[Fitted]:
    """Fit by whichever of a function's `methods` the Spec names."""
    method = methods[check_choice(spec.method, "method", tuple(methods))]
    limit, in_one_place = SELECTING if spec.select else method.columns, method.needs_one_place(spec)
    read = partial(read_source, limit=limit, in_one_place=in_one_place)
    source, spec = read(spec)
    if obstacle := method.obstacle(source, spec):
        raise ValueError(obstacle)
    with reporting(spec.progress):
        fits = method.fit(source, spec)
    call = SpecCall(spec, read, method.fit, checksum(source))
    return [replace(fitted, call=call.at(tau)) for fitted, tau in zip(fits, spec.taus, strict=True)]
