"""What the results of all samplers have in common."""

import abc
import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsk._core.layout import Layout
from jaxsk._core.tables import Report, Table
from jaxsk.data import Data
from jaxsk.uncertainty.result import tails

_MOST_R_HAT, _LEAST_ESS = 1.05, 100


class Draws(abc.ABC):
    """Chains of draws of the free entries of a layout, with the sampler's figures for each."""

    entries: Float[np.ndarray, "chains draws p"]
    stats: dict[str, np.ndarray]

    @property
    @abc.abstractmethod
    def _data(self) -> Data: ...

    @property
    @abc.abstractmethod
    def _layout(self) -> Layout: ...

    @abc.abstractmethod
    def summary(self, level: float = 0.95) -> Report: ...

    @functools.cached_property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each free parameter along a first axis, one chain after another."""
        rows = [self._layout.unpack(row) for row in np.concatenate(self.entries)]
        return {name: np.array([row[name] for row in rows]) for name in self._layout.free}

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each free entry, such as `scale` or `beta[altitude]`."""
        data = self._data
        return tuple(self._layout.labels(data.sites.covariate_names, data.variables))

    @property
    def r_hat(self) -> dict[str, float]:
        """Split R-hat of the normal scores of each entry, by label."""
        return dict(zip(self.names, self._mixing[0].tolist(), strict=True))

    @property
    def ess(self) -> dict[str, float]:
        """The effective sample size of the normal scores of each entry, by label."""
        return dict(zip(self.names, self._mixing[1].tolist(), strict=True))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The (lower, upper) ends of the central interval of each free parameter."""
        ends = {name: np.quantile(x, tails(level), axis=0) for name, x in self.samples.items()}
        return {name: tuple(x if x.ndim > 1 else x.tolist()) for name, x in ends.items()}

    def to_arviz(self) -> Any:
        """The draws and the sampler's figures as ArviZ data, with named axes."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz.") from None
        data, shape = self._data, self.entries.shape[:2]
        variables, covariates = list(data.variables or ()), list(data.sites.covariate_names)
        coords = {"covariate": covariates, "variable": variables, "other_variable": variables}
        draws = {name: x.reshape(*shape, *x.shape[1:]) for name, x in self.samples.items()}
        axes = {"beta": ["covariate", "variable"]}
        axes |= {n: [f"{n}_part"] for n, d in self._layout.declarations.items() if d.is_simplex}
        others = ["variable", "other_variable"] if variables else []
        dims = {name: axes.get(name, others)[: x.ndim - 2] for name, x in draws.items()}
        groups: Any = {"posterior": draws, "sample_stats": self.stats}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    @property
    def _apart(self) -> list[str]:
        return [name for name, value in self.r_hat.items() if value > _MOST_R_HAT]

    def _mixing_faults(self) -> list[str]:
        apart = self._apart
        few = [name for name, value in self.ess.items() if value < _LEAST_ESS]
        longer = "raise draws and warmup, or fix a parameter that the data hardly determine"
        found = {
            f"The chains disagree on {', '.join(apart)}, with R-hat above {_MOST_R_HAT}: "
            f"{longer}.": apart,
            f"The effective sample size of {', '.join(few)} is below {_LEAST_ESS}: {longer}.": few,
        }
        return [message for message, applies in found.items() if applies]

    def _table(self, rows: list[tuple[str, float, str]], level: float) -> Table:
        """From the label, value and remark of every entry. A fixed one shows its value."""
        pooled = np.concatenate(self.entries)
        moments = [pooled.mean(axis=0), pooled.std(axis=0, ddof=1)]
        columns = np.transpose([*moments, *np.quantile(pooled, tails(level), axis=0)]).tolist()
        figures = {
            name: [*row, round(self.r_hat[name], 2), round(self.ess[name])]
            for name, row in zip(self.names, columns, strict=True)
        }
        cells = [(label, *figures.get(label, [x, *[""] * 5]), remark) for label, x, remark in rows]
        ends = (f"{100 * p:g}%" for p in tails(level))
        return Table(("parameter", "mean", "sd", *ends, "R-hat", "ESS", ""), cells, digits=4)

    @functools.cached_property
    def _mixing(self) -> tuple[np.ndarray, np.ndarray]:
        """Ranks make both figures hold for heavy tails, such as those of `df`."""
        from numpyro import diagnostics
        from scipy.stats import rankdata

        ranks = rankdata(np.concatenate(self.entries), axis=0)
        scores = special.ndtri((ranks - 0.5) / len(ranks)).reshape(self.entries.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat = diagnostics.split_gelman_rubin(scores)
            ess = diagnostics.effective_sample_size(scores)
        # Chains that never move have neither, and very short ones can have any size.
        most = len(ranks) * max(1, np.log10(len(ranks)))
        return np.where(np.isnan(r_hat), np.inf, r_hat), np.clip(np.nan_to_num(ess), 0, most)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
