"""A vine behind scikit-learn's interface."""

from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxcop.api.vine import Vine
from jaxcop.api.vine_fit import fit_vine
from jaxcop.copulas.registry import Families
from jaxcop.data.columns.advice import which_rows
from jaxcop.data.columns.values import Column
from jaxcop.data.files.frames import as_table
from jaxcop.data.files.names import ColumnName
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.pairs.margin_laws import MarginOption
from jaxcop.pairs.new_rows import NewRows
from jaxcop.pairs.pair import Ties
from jaxcop.pairs.table_columns import LevelsByColumn
from jaxcop.runtime.arrays import as_floats, check_probabilities
from jaxcop.runtime.devices import in_float64
from jaxcop.vines.edges import FEWEST_ROWS
from jaxcop.vines.fitting import Truncation

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "VineRegressor and VineClassifier need scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

Features: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[float]]


class _VineEstimator(BaseEstimator):
    vine_: Vine

    def __init__(
        self,
        families: Families = "simple",
        truncation: Truncation = None,
        *,
        order: Sequence[ColumnName] | None = None,
        criterion: str = "aic",
        regularise: bool = True,
        margins: Mapping[ColumnName, MarginOption] | None = None,
        ordinal: Sequence[ColumnName] = (),
        nominal: Sequence[ColumnName] = (),
        continuous: Sequence[ColumnName] = (),
        levels: LevelsByColumn | None = None,
        ties: Ties = "auto",
    ) -> None:
        self.families = families
        self.truncation = truncation
        self.order = order
        self.criterion = criterion
        self.regularise = regularise
        self.margins = margins
        self.ordinal = ordinal
        self.nominal = nominal
        self.continuous = continuous
        self.levels = levels
        self.ties = ties

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _frame(self, X: Features, fitting: bool) -> pd.DataFrame:
        """A data frame keeps its dtypes. Columns without names are x0, x1 and so on."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=fitting, skip_check_array=True)
            frame = cast(pd.DataFrame, X if isinstance(X, pd.DataFrame) else X.to_pandas())  # type: ignore[union-attr]
        else:
            least = FEWEST_ROWS if fitting else 1
            frame = pd.DataFrame(
                validate_data(
                    self, X, reset=fitting, ensure_all_finite="allow-nan", ensure_min_samples=least
                )
            )
        unnamed = [f"x{number}" for number in range(self.n_features_in_)]
        return frame.set_axis(list(getattr(self, "feature_names_in_", unnamed)), axis=1)

    def _target(self, y: Column, dtype: str | None) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        return check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=dtype, input_name="y")

    def _fit(self, frame: pd.DataFrame, y: np.ndarray, kind: str) -> Self:
        check_consistent_length(frame, y)
        response = "y"
        while response in map(str.lower, frame.columns):
            response += "_"
        if np.ptp(y) == 0:
            raise ValueError("y is constant, or has only one class, so there is nothing to predict")

        def name_of(column: ColumnName) -> ColumnName:
            # `fit_vine` would count from 1.
            return frame.columns[column] if isinstance(column, int | np.integer) else column

        arguments = self.get_params()
        for name in ("order", "ordinal", "nominal", "continuous"):
            if (own := arguments[name]) is not None:
                arguments[name] = list(map(name_of, [own] if isinstance(own, str) else own))
        for name in ("margins", "levels"):
            arguments[name] = {name_of(key): own for key, own in (arguments[name] or {}).items()}
        arguments[kind].append(response)
        self.vine_ = fit_vine(frame.assign(**{response: y}), response, **arguments)
        return self

    def _rows(self, X: Features) -> NewRows:
        """A level that a fold happened to lack must not cost its row, so here it is a gap."""
        check_is_fitted(self)
        table = as_table(self._frame(X, fitting=False), [])
        return self.vine_._predictor.read(table, unseen_is_gap=True)


class VineRegressor(RegressorMixin, _VineEstimator):
    """`fit_vine` with a continuous response, as a scikit-learn estimator.

    X may have gaps and, if it is a data frame, text. A level that the fit did not see is taken as
    missing. In the arguments, a column goes by its name or its position from 0, and the response is y.
    The fitted `Vine` is `vine_`.

    Args:
        families: As in `fit_vine`.
        truncation: As in `fit_vine`.
        order: As in `fit_vine`.
        criterion: As in `fit_vine`.
        regularise: As in `fit_vine`.
        margins: As in `fit_vine`.
        ordinal: As in `fit_vine`.
        nominal: As in `fit_vine`.
        continuous: As in `fit_vine`.
        levels: As in `fit_vine`.
        ties: As in `fit_vine`.

    Examples:
        >>> X = np.random.default_rng(0).normal(size=(400, 3))
        >>> model = jc.VineRegressor("gaussian").fit(X[:, :2], np.exp(X[:, 0] + X[:, 2] / 2))
        >>> model.vine_.predictors, model.predict([[1.0, np.nan]]).round(1)
        (['x0'], array([3.4]))
    """

    def fit(self, X: Features, y: Column) -> Self:
        """Fit the vine, and return the estimator."""
        return self._fit(self._frame(X, fitting=True), self._target(y, "float64"), "continuous")

    @in_float64
    def predict(self, X: Features) -> Floats:
        """Return the mean of the response in each row."""
        rows = self._rows(X)
        return self.vine_._means(rows)

    @in_float64
    def predict_quantiles(self, X: Features, q: Numbers) -> Floats:
        """Return its quantiles at the probabilities `q`, with a row for each of X."""
        rows = self._rows(X)
        check_probabilities(q=q)
        return self.vine_._predictor.quantiles(rows, np.asarray(as_floats("q", q)))


class VineClassifier(ClassifierMixin, _VineEstimator):
    """`fit_vine` with a nominal response, as a scikit-learn estimator. It takes X as `VineRegressor` does.

    The fitted `Vine` is `vine_`. The levels of its response are the positions in `classes_`.

    Args:
        families: As in `fit_vine`.
        truncation: As in `fit_vine`.
        order: As in `fit_vine`.
        criterion: As in `fit_vine`.
        regularise: As in `fit_vine`.
        margins: As in `fit_vine`.
        ordinal: As in `fit_vine`.
        nominal: As in `fit_vine`.
        continuous: As in `fit_vine`.
        levels: As in `fit_vine`.
        ties: As in `fit_vine`.

    Examples:
        >>> X = np.random.default_rng(0).normal(size=(400, 3))
        >>> y = np.where(X[:, 0] + X[:, 2] > 0, "yes", "no")
        >>> jc.VineClassifier("gaussian").fit(X[:, :2], y).predict([[1.0, 0.0], [-1.0, 0.0]]).tolist()
        ['yes', 'no']
    """

    def fit(self, X: Features, y: Column) -> Self:
        """Fit the vine, and return the estimator."""
        frame, labels = self._frame(X, fitting=True), self._target(y, None)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        return self._fit(frame, codes, "nominal" if len(self.classes_) > 2 else "ordinal")

    @in_float64
    def predict_proba(self, X: Features) -> Floats:
        """Return the probability of each of `classes_` in each row."""
        rows = self._rows(X)
        predictor = self.vine_._predictor
        return predictor.probabilities(rows)[:, np.argsort(np.array(predictor.margin.levels))]

    def predict(self, X: Features) -> np.ndarray:
        """Return the likeliest class of each row."""
        probabilities = self.predict_proba(X)
        if (lost := np.isnan(probabilities).any(axis=1)).any():
            raise ValueError(
                f"there is no class for {which_rows(lost)}, whose values are too unlikely to compute "
                "with. predict_proba gives NaN there, and the probabilities of the other rows"
            )
        return self.classes_[probabilities.argmax(axis=1)]
