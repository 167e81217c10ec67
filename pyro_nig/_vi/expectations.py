"""What the global step hands to the local step."""

from dataclasses import dataclass

from torch import Tensor

from pyro_nig._vi.record import Record


@dataclass(frozen=True, eq=False)
class Loadings(Record):
    """The q factors of a scale Σ = LᵀL + Ψ: a row gains fᵀL, with f | u ~ N(0, u I)."""

    directions: Tensor  # (..., G, q, d): EL Wᵀ
    #: (..., G, q, 2 + q): d times the factors' rows of the row covariance of [μ; β; L].
    spread: Tensor


@dataclass(frozen=True, eq=False)
class Regression(Record):
    """The m covariates' part: a row with standardised covariates c has location μ + cᵀB."""

    slopes: Tensor  # (..., G, m, d): EB
    #: (..., G, m, 2 + m): d times the slopes' rows of the row covariance of [μ; β; B].
    spread: Tensor


@dataclass(frozen=True, eq=False)
class Expectations(Record):
    """What the local step needs to know about q(θ). Both of the paper's models reduce to it.

    With e = W (y − loc), the expected log joint density of y and u in a component is
    constant + e·drift − (offset + |e|²) / 2u − rate u / 2 − (v + 1) log u − v log 2π,
    where v = (d + 1) / 2.
    """

    shared = ("noise",)

    loc: Tensor  # (..., G, d)
    whitening: Tensor  # (..., G, B, p, p): lower triangular W with WᵀW = EΛ
    drift: Tensor  # (..., G, d): W Eβ
    offset: Tensor  # (..., G)
    rate: Tensor  # (..., G)
    constant: Tensor  # (..., G): −inf for a component that is switched off
    outlier_rate: float = 0.0
    #: (d,): the rounding noise whose trace `offset` includes. Missing cells are spared theirs.
    noise: Tensor | None = None
    #: (..., G, groups): added to `constant` for the rows of each group.
    by_group: Tensor | None = None
    #: With these, W whitens Ψ alone, and e less the factors' part stands for e above.
    loadings: Loadings | None = None
    regression: Regression | None = None

    @property
    def precision_diagonal(self) -> Tensor:
        """The diagonal of EΛ, ``(..., G, d)``."""
        return self.whitening.square().sum(-2).flatten(-2)
