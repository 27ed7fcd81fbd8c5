"""Offers :func:`dfkernels.train` as a scikit-learn classifier. It needs the ``sklearn`` extra."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from .checks.doubts import check_allowed
from .data.labels import find
from .extras import require
from .runner import train

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["DFClassifier"]
_OWN = "image_shape", "options"


@dataclass(kw_only=True, eq=False, repr=False)
class DFClassifier(ClassifierMixin, BaseEstimator):
    """Classifies images by Distance-Forward learning, in a pipeline or a grid search.

    ``X`` has images or signals as :func:`dfkernels.train` takes them, or flat rows. Rows are images
    of ``image_shape``, as (channels, height, width), or else features with no order. Its numbers
    mean the same in any type and in any units.

    Args:
        options: any other keywords of ``train``. Classes are named there as they are in ``y``.
        random_state: gives its ``seed``.

    The other arguments are as for ``train``. None leaves the choice to it.

    Attributes:
        network_: the trained :class:`dfkernels.Network`.
        history_: the record of each epoch.
    """

    image_shape: Sequence[int] | None = None
    recipe: str | None = "fast"
    layers: str | None = None
    form: str | None = None
    epochs: int | None = None
    lr: float | None = None
    batch_size: int | None = None
    group_size: int | None = None
    block_size: int | Sequence[int] | None = None
    window: int | None = None
    rule: str | None = None
    optimizer: str | None = None
    weight_decay: float | None = None
    class_weights: Any = None
    signal: bool | None = None
    crop: int | None = None
    flip: bool | str | None = None
    backend: str | None = None
    precision: str | None = None
    options: Mapping[str, Any] | None = None
    random_state: Any = None
    # These are the columns of y's classes among the network's, which may have more.
    columns_ = cast(Any, slice(None))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, allow_nd=True)
        check_classification_targets(y)
        self.classes_, params = np.unique(y), self.get_params()
        seed = check_random_state(params.pop("random_state")).randint(2**31 - 1)
        given = {"seed": seed, "progress": False, "spellings": "keep"} | dict(self.options or {})
        given |= {k: v for k, v in params.items() if v is not None and k not in _OWN}
        given["allow"] = "labels", *check_allowed("allow", given.get("allow", ()))  # such as -1
        given["features"] = X.ndim == 2 and self.image_shape is None and not given.get("signal")
        names = _names(self.classes_).tolist()
        if isinstance(weights := given.get("class_weights"), Mapping):
            keys = _names([*weights]).tolist()
            given["class_weights"] = dict(zip(keys, weights.values(), strict=True))
        elif isinstance(weights, list | tuple | np.ndarray) and len(weights) == len(names):
            given["class_weights"] = dict(zip(names, weights, strict=True))
        if isinstance(val := given.get("val"), tuple):
            given["val"] = self._shaped(np.asarray(val[0], np.float32)), _names(val[1])
        run = train((self._shaped(X.astype(np.float32, copy=False)), _names(y)), **given)
        self.network_, self.history_ = run.model, run.history
        self.network_.stage = replace(self.network_.stage, pixels=False)
        self.columns_ = find(names, self.network_.class_names, "the labels")
        return self

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        check_is_fitted(self)
        X = validate_data(self, X, allow_nd=True, reset=False)
        X = X if self.network_.architecture.takes_images else X.astype(np.float32, copy=False)
        found = self.network_.predict_proba(self._shaped(X))[:, self.columns_].cpu().double()
        return (found / found.sum(dim=1, keepdim=True)).numpy()

    def predict(self, X: Any) -> NDArray[Any]:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _shaped(self, X: NDArray[Any]) -> NDArray[Any]:
        if X.ndim != 2 or self.image_shape is None:
            return X
        if X.shape[1] != np.prod(self.image_shape):
            raise ValueError(f"rows of {X.shape[1]} values are not images of {self.image_shape}")
        return X.reshape(len(X), *self.image_shape)


def _names(labels: Any) -> NDArray[Any]:
    """Returns labels as ``train`` names its classes: strings, or else integers."""
    found = np.array(np.asarray(labels).tolist())
    return found.astype(np.int64) if found.dtype.kind in "bf" else found
