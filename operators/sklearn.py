"""PCA from a sketch, as a scikit-learn transformer. Only this module needs scikit-learn."""

from typing import Any, Self

import numpy as np

from sketchpipe.operators import RowSketch, SketchError, Subspace, create
from sketchpipe.operators._shared.checks import whole_number
from sketchpipe.operators._shared.numeric import Floats, refuse_masks
from sketchpipe.operators._shared.solvers import complete_basis

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SketchPCA needs scikit-learn 1.6 or later: install the sklearn extra"
    ) from error

__all__ = ["SketchPCA"]

# Up to here the exact scatter matrix is no slower than a sketch, and takes at most a megabyte.
_EXACT_UP_TO = 512


class SketchPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Principal components from one pass over the rows, with a bound on the error.

    >>> pca = SketchPCA(1).partial_fit([[0, 0], [2, 0]]).partial_fit([[4, 0]])
    >>> pca.transform([[5, 1]]).tolist()
    [[3.0]]

    Parameters
    ----------
    n_components : int, optional
        By default as many as the sketch can hold: the lesser of its size and the dimension.
    algorithm : str, default "auto"
        A sketch of rows. "auto" is `covariance`, which is exact, with `standardize` or for up to
        512 features, and otherwise `lean-fd`.
    size : int, optional
        The rows that the sketch keeps. By default the algorithm's own, or twice `n_components` if
        that is more.
    center : bool, default True
        Subtract the mean. Without it this is a truncated SVD.
    standardize : bool, default False
        Divide each feature by its standard deviation, as `StandardScaler` does.
    random_state : int, optional
        The seed of a randomised algorithm.

    Attributes
    ----------
    components_, singular_values_, explained_variance_, explained_variance_ratio_, mean_,
    n_components_, n_samples_seen_, n_features_in_, feature_names_in_
        As in `IncrementalPCA`. Components beyond the rank of the data have a variance of 0.
    scale_ : ndarray or None
        What `standardize` divides each feature by.
    error_bound_ : float or None
        The most that a squared singular value, or the scatter along any direction, is off by.
        Divide it by `n_samples_seen_ - 1` for the units of `explained_variance_`.
    sketch_ : RowSketch
        The sketch itself, to save, merge or score against.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        algorithm: str = "auto",
        size: int | None = None,
        center: bool = True,
        standardize: bool = False,
        random_state: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.size = size
        self.center = center
        self.standardize = standardize
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Forget all earlier rows, and learn from these."""
        self.__dict__.pop("sketch_", None)
        return self.partial_fit(X)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch of any number of rows. Nothing is decomposed until a result is read."""
        first = not self.__sklearn_is_fitted__()
        rows = self._checked(X, reset=first)
        sketch = self._new_sketch(rows.shape[1]) if first else self.sketch_.copy()
        sketch.update(rows)
        self.n_components_: int = self._count_components(sketch.size, rows.shape[1])
        self.sketch_: RowSketch = sketch
        # Filled in place, since scikit-learn wants `transform` to leave the attributes alone.
        self._spectra: dict[int, tuple[Floats, Floats, Floats]] = {}
        return self

    def transform(self, X: Any) -> Floats:
        """The rows' coordinates along the components."""
        check_is_fitted(self)
        rows = self._checked(X, reset=False)
        values, components, _ = self._spectrum()
        return Subspace(components.copy(), values.copy(), self.mean_, 0.0, self.scale_).transform(
            rows
        )

    def inverse_transform(self, X: Any) -> Floats:
        """The rows, in their own units, that have these coordinates."""
        check_is_fitted(self)
        coordinates = check_array(X, dtype=np.float64)
        if coordinates.shape[1] != self.n_components_:
            raise SketchError(
                f"X has {coordinates.shape[1]} columns, but there are "
                f"{self.n_components_} components"
            )
        scale, mean = self.scale_, self.mean_
        rows: Floats = coordinates @ self.components_ * (1.0 if scale is None else scale)
        return rows if mean is None else rows + mean

    @property
    def singular_values_(self) -> Floats:
        return self._spectrum()[0]

    @property
    def components_(self) -> Floats:
        return self._spectrum()[1]

    @property
    def explained_variance_ratio_(self) -> Floats:
        return self._spectrum()[2]

    @property
    def explained_variance_(self) -> Floats:
        return self.singular_values_**2 / max(1, self.n_samples_seen_ - 1)

    @property
    def mean_(self) -> Floats | None:
        return self.sketch_.mean if self.sketch_.settings.get("center") else None

    @property
    def scale_(self) -> Floats | None:
        return self.sketch_.scale

    @property
    def error_bound_(self) -> float | None:
        return self.sketch_.error_bound

    @property
    def n_samples_seen_(self) -> int:
        return self.sketch_.count

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_is_fitted__(self) -> bool:
        return "sketch_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, reset: bool) -> Any:
        refuse_masks("rows", X)
        dtypes = [np.float64, np.float32]
        return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=dtypes)

    def _new_sketch(self, dim: int) -> RowSketch:
        name = self.algorithm
        if name == "auto":
            name = "covariance" if self.standardize or dim <= _EXACT_UP_TO else "lean-fd"
        plain = create(name)
        if not isinstance(plain, RowSketch):
            raise SketchError(f"{name} sketches items, and PCA needs a sketch of rows")
        settings: dict[str, Any] = {}
        if self.center or "center" in plain.options:
            settings["center"] = self.center
        if self.standardize:
            settings["standardize"] = self.standardize
        if "seed" in plain.options:
            settings["seed"] = self.random_state
        size = self.size
        if size is None:
            wanted = 1 if self.n_components is None else self._count_components(dim, dim)
            size = max(plain.size, min(2 * wanted, plain._max_size))
        sketch = create(name, size, **settings)
        assert isinstance(sketch, RowSketch)
        return sketch

    def _count_components(self, size: int, dim: int) -> int:
        if self.n_components is None:
            return min(size, dim)
        wanted = whole_number("n_components", self.n_components, 1)
        if wanted > min(size, dim):
            limit = f"n_features = {dim}" if wanted > dim else f"size = {size}"
            raise SketchError(f"n_components is {wanted}, which is above {limit}")
        return wanted

    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        """Cached by the sketch's count, since the user may have merged more into `sketch_`."""
        count = self.sketch_.count
        if (found := self._spectra.get(count)) is None:
            values, components, ratios = self.sketch_.spectrum(self.n_components_)
            zeros = (0, self.n_components_ - len(values))
            basis = complete_basis(components, self.n_components_)
            self._spectra.clear()
            found = self._spectra[count] = np.pad(values, zeros), basis, np.pad(ratios, zeros)
        return found
