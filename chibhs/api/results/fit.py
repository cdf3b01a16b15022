"""The result of `fit`."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from chibhs.api.results.base import OneModel
from chibhs.arrays import Floats
from chibhs.errors import ModelError
from chibhs.reporting.frames import parameters_frame
from chibhs.reporting.saved import MOST_SAVED_VALUES, Saved, can_keep
from chibhs.results.records import FitRecord
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.posterior.summary import interval_probabilities, summarise_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RECORDED_LEVEL = 0.95


class ReadOnlyArrays(Mapping[str, Floats]):
    """Does what a mapping proxy does, but can also be pickled and deep-copied."""

    def __init__(self, arrays: Mapping[str, Floats]) -> None:
        self._arrays = dict(arrays)
        for values in self._arrays.values():
            values.setflags(write=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through __init__, since a copy of a read-only array is writable.
        return type(self), (self._arrays,)

    def __getitem__(self, name: str) -> Floats:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return repr(self._arrays)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def copy(self) -> dict[str, Floats]:
        return dict(self)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(OneModel[FitRecord]):
    """Draws from one model's posterior."""

    _named: dict[str, Floats] | None = None
    _live: Draws | None = None

    @property
    def draws(self) -> Mapping[str, Floats]:
        """Read-only arrays in the data's units, with one row a draw and the chains one after another.

        `intercept` and `beta`; then, where the model has them, `sigma`, `size`, `tau`, `g` and `lambda`.
        """
        return ReadOnlyArrays(self._all_draws())

    @property
    def names(self) -> list[str]:
        """The names of the columns of `draws["beta"]`."""
        return [coefficient.name for coefficient in self._record.coefficients[1:]]

    @property
    def chains(self) -> int:
        return self._record.chains

    @property
    def shrinkage(self) -> "pd.Series[float]":
        """For each term, 0 if the prior leaves it alone and 1 if it is shrunk away."""
        terms = pd.Index(self._record.model.terms, name="term")
        return pd.Series(self._record.shrinkage, index=terms, name="shrinkage", dtype=float)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Mean, sd, central interval, effective sample size and R-hat of each coefficient and scale."""
        interval_probabilities(level)
        if level == _RECORDED_LEVEL:
            return self._flagged(parameters_frame(self._record.coefficients, self._record.scalars))
        summaries = summarise_fit(self._all_draws(), self.names, self.chains, level)
        return self._flagged(parameters_frame(*summaries))

    def predict(
        self,
        new_data: Any,
        level: float = 0.95,
        *,
        offset: Any = None,
        trials: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """For each new row, the response's mean with its credible interval, and a predictive interval."""
        if self._live is None:
            raise self._needs_data("predict")
        return self._predict([(self._live, 1.0)], new_data, seed, level=level, offset=offset, trials=trials)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The slopes' means and 95% intervals."""
        return self._draw("coefficients", ax)

    def plot_shrinkage(self, ax: "Axes | None" = None) -> "Axes":
        """How far the prior pulls each term towards zero."""
        return self._draw("shrinkage", ax)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws for ArviZ, with the pointwise log likelihood that `arviz.loo` needs.

        A loaded fit has no data, and so gives the posterior alone.
        """
        from chibhs.api.results.inference_data import to_arviz

        return to_arviz(self._record, self.draws, self._live, log_likelihood)

    def to_frame(self) -> pd.DataFrame:
        """`summary()`, with a column that says whether the fit is reliable."""
        return self.summary().rename_axis(columns=None).assign(reliable=self.reliable)

    def _all_draws(self) -> dict[str, Floats]:
        if self._named is None:
            raise ModelError(
                "This fit was saved without its draws, which were too many for a file. "
                f"Run it again with: {self.command}"
            )
        return self._named

    def _saved(self) -> Saved:
        saved = super()._saved()
        if self._named is None or can_keep(self._named):
            return replace(saved, draws=self._named)
        note = f"The saved file has no draws, since they are more than {MOST_SAVED_VALUES:,} numbers."
        warnings.warn(note, stacklevel=3)
        return replace(saved, record=replace(self._record, notes=(*self._record.notes, note)))
