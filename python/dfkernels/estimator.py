"""Offers :func:`dfkernels.train` as a scikit-learn classifier. It needs the ``sklearn`` extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from .extras import require
from .runner import train

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["DFClassifier"]


class DFClassifier(ClassifierMixin, BaseEstimator):
    """Classifies images by Distance-Forward learning, in a pipeline or a grid search.

    ``X`` has images as :func:`dfkernels.train` takes them, or flat rows. Rows are images of
    ``image_shape``, as (channels, height, width), or else features with no order.

    Args:
        recipe, layers, form, epochs, lr: as for ``train``. None leaves the choice to it.
        options: any other keywords of ``train``.
        random_state: gives its ``seed``.

    Attributes:
        network_: the trained :class:`dfkernels.Network`.
        history_: the record of each epoch.
    """

    def __init__(
        self,
        *,
        image_shape: Sequence[int] | None = None,
        recipe: str | None = "fast",
        layers: str | None = None,
        form: str | None = None,
        epochs: int | None = None,
        lr: float | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.image_shape, self.recipe, self.layers, self.form = image_shape, recipe, layers, form
        self.epochs, self.lr, self.options, self.random_state = epochs, lr, options, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, allow_nd=True)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        given = {name: getattr(self, name) for name in ("layers", "form", "epochs", "lr")}
        given = {name: value for name, value in given.items() if value is not None}
        if self._has_features(X):
            given = {"layers": "64,64", "flip": False, "crop": 0} | given
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        given = {"seed": seed, "progress": False} | dict(self.options or {}) | given
        run = train((self._images(X), labels), recipe=self.recipe, **given)
        self.network_, self.history_ = run.model, run.history
        return self

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        check_is_fitted(self)
        X = validate_data(self, X, allow_nd=True, reset=False)
        found = self.network_.predict_proba(self._images(X)).cpu().double().numpy()
        return found / found.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> NDArray[Any]:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _has_features(self, X: NDArray[Any]) -> bool:
        return X.ndim == 2 and self.image_shape is None

    def _images(self, X: NDArray[Any]) -> NDArray[Any]:
        if self._has_features(X):  # as channels of one pixel, and never divided by 255
            return X.astype(np.float32)[:, :, None, None]
        if X.ndim == 2 and X.shape[1] != np.prod(self.image_shape or ()):
            raise ValueError(f"rows of {X.shape[1]} values are not images of {self.image_shape}")
        return X.reshape(len(X), *self.image_shape or ()) if X.ndim == 2 else X
