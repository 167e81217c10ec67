"""The hidden Markov model with normal inverse Gaussian emissions, as an estimator."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pyro_nig import _checks as checks
from pyro_nig import _devices as devices
from pyro_nig._data.sequences import Sequences, first_rows
from pyro_nig._estimators import columns, inputs
from pyro_nig._estimators.base import NIGEstimator, mend_far_rows
from pyro_nig._estimators.hmm_summary import HMMSummary, summarise
from pyro_nig._estimators.moments import ClusterMoments
from pyro_nig._estimators.outliers import checked_rows
from pyro_nig._fitting import markov as fitting
from pyro_nig._fitting.options import MAX_ITER, Options
from pyro_nig._fitting.point_estimate import PointEstimate
from pyro_nig._fitting.priors import Priors
from pyro_nig._fitting.specification import Specification
from pyro_nig._vi.backends import markov
from pyro_nig._vi.backends.markov import Chain
from pyro_nig._vi.markov import Transitions
from pyro_nig._vi.progress import monitored
from pyro_nig._vi.state import Run, State

if TYPE_CHECKING:  # a plain fit does not load Pyro
    from pyro_nig.distributions import MixtureOfNIG
    from pyro_nig.guides.markov import MarkovGuide
    from pyro_nig.models.markov import NIGHMMModel
    from pyro_nig.storage.snapshot import Snapshot

EMISSION_OPTIONS = ("resolution", "covariance_type", "skew", "priors")


class NIGHMM(NIGEstimator):
    """A hidden Markov model whose states emit skewed, heavy-tailed rows.

    Each state has its own multivariate normal inverse Gaussian distribution. The model is fitted
    by structured variational Bayes in closed form, and finds its number of states by the ELBO.
    The methods follow hmmlearn's, except that `score_samples` gives one number for each row.

    Parameters
    ----------
    n_components : int, optional
        The number of states. By default it is found.
    max_components : int, default=10
        The most states that the search may find. Reaching it gives a warning.
    covariance_type : {"auto", "full", "diag"}, default="auto"
        The form of the states' scale matrices; "auto" chooses by the ELBO.
    skew : "auto" or bool, default="auto"
        False makes every state symmetric; "auto" chooses by the ELBO.
    stickiness : float, optional
        Each row of the transition matrix has a Dirichlet prior, with a concentration of 1 for
        every state and this much more for staying. By default it is learned, from 1 to 1,024.
    resolution : "auto", float or array of shape (n_features,), default="auto"
        The step to which each column was rounded. 0 takes the values as exact.
    priors : Priors, optional
        The prior that all states share, in the data's own units. Its weights are not used.
    max_iter : int, default=2000
        The most sweeps that follow the search.
    tol : float, optional
        The fit ends when a sweep raises the ELBO by less than this for each row; by default 1e-6.
    random_state : int, Generator or RandomState, optional
        Seeds the search and `sample`.
    device : str or torch.device, optional
        Where the passes over the rows run. By default, where the rows are.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    n_components_ : int
        The number of states. They are numbered from the narrowest to the widest.
    transmat_ : ndarray of shape (n_components_, n_components_)
        The probability of moving from the row's state to the column's.
    startprob_ : ndarray of shape (n_components_,)
        The probability that a sequence begins in each state. One sequence says little about it.
    weights_ : ndarray of shape (n_components_,)
        The proportion of the fitted rows in each state.
    means_ : ndarray of shape (n_components_, n_features_in_)
        Each state's mean.
    covariance_type_ : {"full", "diag"}
        The form of the scale matrices.
    skew_ : bool
        False if the states are symmetric.
    elbo_ : float
        The lower bound on the log evidence of the fitted rows.
    elbo_trace_, n_iter_, converged_
        The ELBO after each sweep that followed the search, their number, and whether it settled.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    References
    ----------
    Beal, M. J. (2003). Variational Algorithms for Approximate Bayesian Inference, chapter 3.
    PhD thesis, University College London.

    Fox, E. B., Sudderth, E. B., Jordan, M. I. and Willsky, A. S. (2011). A sticky HDP-HMM with
    application to speaker diarization. Annals of Applied Statistics 5, 1020-1056.

    Examples
    --------
    >>> import numpy as np
    >>> spread = np.tile(np.repeat([1.0, 4.0], 100), 4)
    >>> returns = spread * np.random.default_rng(0).standard_t(8, 800)
    >>> model = NIGHMM(random_state=0).fit(returns)
    >>> model.n_components_
    2
    >>> model.predict(returns)[[50, 150]]
    array([0, 1])
    >>> value_at_risk = -model.forecast().icdf(0.01)
    """

    __module__ = "pyro_nig"  # the name that pickles hold
    _kind = "NIGHMM"
    _guide: MarkovGuide | None  # built when first used

    def __init__(
        self,
        n_components: int | None = None,
        *,
        max_components: int = 10,
        covariance_type: str = "auto",
        skew: bool | str = "auto",
        stickiness: float | None = None,
        resolution: Any = "auto",
        priors: Priors | None = None,
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        random_state: Any = None,
        device: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
        self.covariance_type = covariance_type
        self.skew = skew
        self.stickiness = stickiness
        self.resolution = resolution
        self.priors = priors
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.verbose = verbose

    @devices.ignores_default
    def fit(self, X: Any, lengths: Any = None) -> Self:
        """Find the states and their transitions. If the fit fails, an earlier one is kept.

        Parameters
        ----------
        X : array, tensor or data frame of shape (n_samples, n_features) or (n_samples,)
            The rows in order of time, evenly spaced. NaN marks a missing value.
        lengths : array-like of int, optional
            The rows of each sequence, if `X` holds several end to end.

        Returns
        -------
        NIGHMM
            This estimator.
        """
        checks.check_count("max_components", self.max_components)
        fitting.check_options(self.covariance_type, self.priors, self.stickiness)
        options = Options(self.n_components, max_iter=self.max_iter, tol=self.tol)
        rng = np.random.default_rng(inputs.as_seed(self.random_state))
        with inputs.all_or_nothing(self):
            self.__dict__.pop("feature_names_in_", None)
            sequences = self._sequences(X, lengths, reset=True)
            specification = Specification(self.max_components, **self._emission_options())
            with monitored(sequences.total_weight, self.verbose) as monitor:
                state, run = fitting.fit(
                    specification, sequences, options, self.stickiness, rng, monitor
                )
            assert state.groups is not None
            self._transition_prior = state.groups.prior.numpy()
            self._transition_concentration = state.groups.concentration.numpy()
            self._device = sequences.device
            self._adopt(replace(state, groups=None), run, sequences.head.dtype)
            filtered, _ = markov.forward(self._chain(sequences)[0])
            self._last = filtered[-1].cpu().double().numpy().copy()
            samples = map(checked_rows, sequences.chunks())
            self._row_surprisals = self._outlier_scores.quantiles(samples)
        return self

    @devices.ignores_default
    def predict(self, X: Any, lengths: Any = None) -> Any:
        """The likeliest path of states, by the Viterbi algorithm.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        array or tensor of shape (n_samples,)
            Each row's state. It depends on later rows too.
        """
        return inputs.like_input(markov.viterbi(self._checked_chain(X, lengths)[0]), X, torch.int64)

    @devices.ignores_default
    def predict_proba(self, X: Any, lengths: Any = None) -> Any:
        """The probability of each state at each row, given the whole sequence.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        array or tensor of shape (n_samples, n_components_)
            They depend on later rows too, so a backtest needs `rolling_forecast` instead.
        """
        chain, dtype = self._checked_chain(X, lengths)
        return inputs.like_input(
            markov.forward_backward(chain).probabilities.clamp(max=1), X, dtype
        )

    @devices.ignores_default
    def score_samples(self, X: Any, lengths: Any = None) -> Any:
        """The log density of each row's observed values, given the rows before it.

        Parameters
        ----------
        X, lengths
            As in `fit`. Each sequence begins from `startprob_`. To score the rows that follow the
            fitted ones, pass both, and keep the end of the result.

        Returns
        -------
        array or tensor of shape (n_samples,)
        """
        sequences = self._sequences(X, lengths)
        return inputs.like_input(self._log_densities(sequences), X, sequences.head.dtype)

    @devices.ignores_default
    def score(self, X: Any, lengths: Any = None) -> float:
        """The log-likelihood: as in hmmlearn, the sum of `score_samples` and not its mean.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        float
        """
        return float(self._log_densities(self._sequences(X, lengths)).cpu().double().sum())

    @devices.ignores_default
    def forecast(self, X: Any = None, lengths: Any = None, *, steps: int = 1) -> MixtureOfNIG:
        """The distribution of the row that follows a series.

        Parameters
        ----------
        X, lengths : optional
            The series so far, as in `fit`. By default, the last sequence that was fitted.
        steps : int, default=1
            Forecast the single row that lies this far ahead.

        Returns
        -------
        MixtureOfNIG
            Its `weights` are the states' probabilities. With `lengths` it is a batch, which has
            one distribution for each sequence.
        """
        check_is_fitted(self)
        checks.check_count("steps", steps)
        if X is None:
            if lengths is not None:
                raise ValueError("lengths describes the sequences of X, but X was not given")
            last = torch.tensor(self._last)
        else:
            chain, _ = self._checked_chain(X, lengths)
            last = markov.forward(chain)[0][chain.first.roll(-1)].cpu().double()
            last = last[0] if lengths is None else last
        return self._mixture(last @ self._transitions.mean.T[:-1].matrix_power(steps))

    @devices.ignores_default
    def rolling_forecast(self, X: Any, lengths: Any = None) -> MixtureOfNIG:
        """The distribution of each row, given only the rows before it.

        Parameters
        ----------
        X, lengths
            As in `fit`.

        Returns
        -------
        MixtureOfNIG
            A batch of shape (n_samples,). Its log density at complete rows is `score_samples`.
        """
        chain, _ = self._checked_chain(X, lengths)
        filtered = markov.forward(chain)[0].cpu().double()
        plain = Chain(filtered, self._transitions.mean.T, chain.first.cpu())
        return self._mixture(markov.predicted(plain, filtered))

    @devices.ignores_default
    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one sequence, which begins from `startprob_`.

        Parameters
        ----------
        n_samples : int, default=1
            Its length.
        random_state : int, Generator or RandomState, optional
            By default, the estimator's own.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features_in_)
        states : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        checks.check_count("n_samples", n_samples)
        seed = inputs.as_seed(self.random_state if random_state is None else random_state)
        rng, count = np.random.default_rng(seed), self.n_components_
        even = torch.ones(n_samples, count, dtype=torch.float64)
        chain = Chain(even, self._transitions.mean.T, first_rows(None, n_samples))
        states = markov.draw_path(chain, torch.from_numpy(rng.random(n_samples)))
        rows = even.new_empty(n_samples, self.n_features_in_)
        for state in states.unique().tolist():
            own = replace(self._state, posterior=self._state.posterior[state : state + 1])
            at = states == state
            rows[at] = PointEstimate(own).draw(int(at.sum()), rng)[0]
        return rows.to(self._dtype).numpy(), states.numpy()

    @devices.ignores_default
    def summary(self) -> HMMSummary:
        """Each state's size, duration and moments, and the transitions; it prints as tables.

        Returns
        -------
        HMMSummary
        """
        check_is_fitted(self)
        return summarise(self, ClusterMoments(self._state), self._transitions)

    @property
    @devices.ignores_default
    def covariances_(self) -> np.ndarray:
        """The states' covariance matrices, of shape (n_components_, n_features, n_features)."""
        check_is_fitted(self)
        return ClusterMoments(self._state).covariances().to(self._dtype).numpy()

    @property
    @devices.ignores_default
    def distribution_(self) -> MixtureOfNIG:
        """The states' distributions, mixed by `weights_`: that of a row at an unknown time."""
        check_is_fitted(self)
        return self._mixture(self._transitions.counts.sum(-1))

    @property
    def model_(self) -> NIGHMMModel:
        """The Pyro model, with the priors that the fit learned."""
        return self.guide_.model

    @property
    @devices.ignores_default
    def guide_(self) -> MarkovGuide:
        """The fitted Pyro guide of `model_`. Training it further leaves this estimator alone."""
        from pyro_nig.guides.markov import fitted_guide

        check_is_fitted(self)
        if self._guide is None:
            state = replace(self._state, groups=self._transitions).to(devices.holder(self._device))
            self._guide = fitted_guide(state, self._dtype, self._emission_options())
        return self._guide

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_guide"}

    def _emission_options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in EMISSION_OPTIONS}
        return columns.by_position(options, self._names, self.n_features_in_)

    @property
    def _transitions(self) -> Transitions:
        prior, concentration = self._transition_prior, self._transition_concentration
        return Transitions.of(torch.tensor(prior), torch.tensor(concentration))

    def _adopt(self, state: State, run: Run, dtype: torch.dtype) -> None:
        super()._adopt(state, run, dtype)
        point, transitions = self._point, self._transitions
        counts = transitions.counts.sum(-1)
        table, self.weights_, self.means_ = (
            value.to(dtype).contiguous().numpy()
            for value in (transitions.mean.T, counts / counts.sum(), ClusterMoments(state).means())
        )
        self.transmat_, self.startprob_ = table[:-1], table[-1]
        self.n_components_, self.n_features_in_ = len(counts), point.columns
        self.covariance_type_, self.skew_ = point.form, point.skewed
        self._guide = None

    def _snapshot(self) -> Snapshot:
        arrays = {
            "transitions/prior": self._transition_prior,
            "transitions/concentration": self._transition_concentration,
            "transitions/last": self._last,
        }
        return replace(super()._snapshot(), arrays=arrays)

    def _restore(self, snapshot: Snapshot) -> None:
        count = len(snapshot.state.posterior.concentration)
        prior = snapshot.array("transitions/prior", (count, count + 1))
        concentration = snapshot.array("transitions/concentration", prior.shape)
        last = snapshot.array("transitions/last", (count,))
        if (prior <= 0).any() or (concentration < prior).any():
            raise ValueError("the transitions' concentrations are below their prior's, or zero")
        if (last < 0).any() or not np.isclose(last.sum(), 1, atol=1e-3):
            raise ValueError("transitions/last is not a distribution")
        self._transition_prior, self._transition_concentration = prior, concentration
        self._last = last
        super()._restore(snapshot)

    def _sequences(self, X: Any, lengths: Any, reset: bool = False) -> Sequences:
        if not reset:
            check_is_fitted(self)
        rows = inputs.as_rows(self, _as_table(X), reset=reset)
        return Sequences(rows, first_rows(lengths, len(rows.values)))

    def _chain(self, sequences: Sequences) -> tuple[Chain, Tensor]:
        """`Sequences.chain` at the posterior means of the parameters."""
        point, scaler = self._point.parameters, self._point.scaler
        log_ratios = (self._transitions.mean / point.weights.unsqueeze(-1)).log()
        return sequences.chain(replace(point.expectations(), by_group=log_ratios), scaler)

    def _checked_chain(self, X: Any, lengths: Any) -> tuple[Chain, torch.dtype]:
        """The chain and the dtype of new rows, after a warning if they are unlike the fitted."""
        sequences = self._sequences(X, lengths)
        self._warn_if_unlike(map(checked_rows, sequences.chunks()))
        return self._chain(sequences)[0], sequences.head.dtype

    def _log_densities(self, sequences: Sequences) -> Tensor:
        chain, log_factor = self._chain(sequences)
        point = self._point.parameters.expectations(), self._point.scaler
        log_factor = mend_far_rows(log_factor, sequences.rows.values, *point)
        return log_factor + markov.forward(chain)[1].log()

    def _mixture(self, weights: Tensor) -> MixtureOfNIG:
        """The states' distributions under `weights`, which are first scaled to sum to one."""
        from pyro_nig.distributions import MixtureOfNIG
        from pyro_nig.models.plug_in import as_distribution

        scaler = self._state.scaler
        point = self._point.parameters.transformed(scaler.centre, scaler.scale)
        point = replace(point, weights=weights / weights.sum(-1, keepdim=True))
        mixture = as_distribution(point, self._dtype, self._device)
        return MixtureOfNIG(mixture.weights, mixture.components, names=self._names)


def _as_table(X: Any) -> Any:
    """A single series is a table of one column."""
    if isinstance(X, pd.Series):
        return X.to_frame()
    if isinstance(X, np.ndarray | Tensor):
        return X[:, None] if X.ndim == 1 else X
    is_flat = isinstance(X, list | tuple) and X and np.ndim(X[0]) == 0
    return [[value] for value in X] if is_flat else X
