"""The scikit-learn estimator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skovo._fit.cross_fitting import cross_fit_on_scale
from skovo._fit.robust_fit import robust_fit
from skovo._fit.settings import Settings
from skovo._fit.stages import Solution
from skovo._input import parameters, settings, wrappers
from skovo._input.estimator import read_fit
from skovo._input.learner import read_learner
from skovo._input.table import (
    check_new_inputs,
    check_table,
    check_weights,
    omits,
    with_gaps,
)
from skovo._input.targets import refuse_targets, takes_targets
from skovo._input.text import read_floats
from skovo._input.wrappers import chosen_scale
from skovo._problem.data import Inputs
from skovo._problem.predictors import Curve, LinearModel
from skovo._result import inverse, stored_formats
from skovo._result.bands import Band, scores_of
from skovo._result.build import for_later_questions, learned_result, result_of
from skovo._result.derivation import Estimate, derive
from skovo._result.intervals import parameter_intervals
from skovo._result.notes import ALWAYS_WARNED, warn_of
from skovo._result.result import OF_ANY_MODEL, PUBLIC, Result
from skovo._result.summary import CONFIDENCE, Summary, summarise
from skovo._utils.arguments import check_confidence, require
from skovo._utils.numerics import quiet
from skovo._utils.types import Array
from skovo.metrics import robust_r2_score
from skovo.models._model import is_learner, is_linear
from skovo.models._sums import Sum

OF_PARAMETERS = {
    *(PUBLIC[field] for field in PUBLIC.keys() - {*OF_ANY_MODEL, "n_columns"}),
    *("coef_", "intercept_", "raw_params_", "order_value_", "correlation_"),
    *("reduced_chi2_", "components", "conf_int", "derive", "invert"),
}


def _has_parameters(estimator: "OVORegressor") -> bool:
    """Say whether the model, as it was at any fit, is a formula."""
    state = vars(estimator)
    return not is_learner(state.get("_record", state).get("model"))


class OVORegressor(RegressorMixin, BaseEstimator):
    """Robust regression and curve fitting by order-value optimisation.

    With m rows and ``n_outliers`` of them bad, the fit minimises the
    (m − n_outliers)-th smallest squared residual, so the worst-fitted rows can't pull
    it. By default it ends with least squares on the other rows.

    Parameters
    ----------
    model : str, skovo.models.Model, callable or regressor, default="linear"
        ``"linear"``, a built-in curve such as ``"exponential"``, ``"gaussian"`` or
        ``"hill"``, a sum such as ``"gaussian + gaussian + linear"``, or a function
        ``f(x, *params)`` as for `scipy.optimize.curve_fit`. The manual lists the
        built-in curves, as does the error for an unknown name.
        A function gets float64 ``x``: a vector when X has one column, else (rows,
        features). Its signature names the parameters.
        A scikit-learn regressor, or a Pipeline that ends in one, gets X as it was
        given. Each row is then judged by a prediction made without it, in at most 15
        fits. There are no parameters, so the arguments about those and the solver are
        refused, and the attributes and methods that need them are absent.
    n_outliers : "auto", int or float, default="auto"
        A count of rows, or a fraction in [0, 1) rounded to the nearest row. ``"auto"``
        finds the count with a test.
    delta : "auto" or float, default="auto"
        A step of the solver heeds the rows whose loss, half the weighted squared
        residual, is within this of the one being minimised. ``"auto"`` follows that
        loss, so the units of y don't matter.
    p0 : sequence, dict or Series, optional
        Starting values, in order or by name. The default is the model's guess, or
        ones moved inside the bounds.
    bounds : pair, dict or scipy.optimize.Bounds, optional
        ``(lower, upper)``, or ``{name: (lower, upper)}``. Equal bounds fix a parameter.
    jac : callable, optional
        ``jac(x, *params)``, of shape (rows, parameters). The default is the model's
        own, or finite differences.
    fit_intercept : bool, default=True
        Whether the linear model has an intercept.
    alpha : float or "auto", default=0.0
        A ridge penalty on ``coef_``, in the units of `sklearn.linear_model.Ridge`; for
        the linear model only. ``"auto"`` picks the one under which the kept rows are
        likeliest. Scale the columns first, as for any ridge. With a regressor as the
        model, it applies only to the line that names the first suspects.
    criterion : {"order_value", "trimmed_sum"}, default="order_value"
        What ``raw_params_`` minimises: the p-th smallest loss, or the sum of the p
        smallest, which for a line is least trimmed squares. The sum has its own
        descent, without ``delta`` or ``method``. The criterion picks the flagged rows
        only under a count.
    method : {"gauss-newton", "first-order"}, default="gauss-newton"
        The local solver. ``"first-order"`` with a numeric ``delta`` is Algorithm 2.1
        of Álvarez and Birgin exactly as published.
    n_starts : "auto", "exhaustive" or int, default="auto"
        Effort of the global search. 1 is a single local solve from ``p0`` or the
        model's guess. ``"exhaustive"`` proves the optimum of a small linear problem
        without active bounds, as the default does where that is quick.
    refit : bool, default=True
        End with least squares on the inliers. False keeps the order-value solution.
    false_discovery_rate : float, default=0.01
        Level of the outlier test: a higher one flags more readily.
    noise : str, default="auto"
        How the noise varies, beyond ``sample_weight``. ``"auto"`` learns it, to judge
        the rows and to set error bars and bands; the refit stays plain least squares,
        and with ``n_outliers=0`` the errors are the textbook ones. ``"constant"``
        learns nothing. Under ``"proportional"`` (standard deviation ∝ fit),
        ``"poisson"`` (variance ∝ fit) and ``"binomial"``, a row's loss is half its
        deviance. For the last, y is a proportion and ``sample_weight`` the number of
        trials. ``"student"`` is even noise with heavy tails, and weighs the refit by
        Student's distribution.
    link : {"identity", "log", "logit"}, default="identity"
        The function of the mean that the linear model, or your own function, gives.
        `predict` returns the mean, and the parameters are on the scale of the link.
    absolute_sigma : bool, default=False
        Whether ``sample_weight`` is exactly 1/σ², as in `scipy.optimize.curve_fit`. The
        errors then come from the weights and not from the scatter, and plots draw σ.
    nan_policy : {"raise", "omit"}, default="raise"
        ``"omit"`` leaves out the rows with a missing X, y or weight, as if their weight
        were 0, and predicts NaN for a row with a missing X. The masked entries of a
        masked array are always treated so. A regressor whose tags allow NaN gets its
        rows with a missing X all the same.
    max_iter : int, optional
        Most iterations of the order-value solver: by default 1000, or 10,000 for the
        published method.
    tol : float, optional
        Its tolerance: by default a relative 1e-5, or the paper's ε = 1e-4 for the
        published method.
    n_jobs : int, optional
        Jobs for the search or the folds, through joblib. The result is the same for any
        number.
    random_state : int, NumPy generator or None, default=0
        Seed of the search, and of the copies of a regressor that has none.
    verbose : int, default=0
        1 shows a progress bar, and 2 also prints the solver's iterations.

    Attributes
    ----------
    estimator_ : regressor
        If the model is a regressor, a copy of it that is fitted to the kept rows.
    params_ : ndarray of shape (n_params,)
        What `predict` uses. For the linear model the intercept comes first. With
        several targets they follow each other, named as in ``"y1_intercept"``.
    param_names_ : list of str
        The name of each parameter. A column called "intercept" gets an underscore.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The slopes; linear model only.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept, or 0.0 without one; linear model only.
    alpha_ : float
        The penalty that was used.
    outlier_mask_, inlier_mask_ : ndarray of bool, shape (n_samples,)
        The rows flagged, and all others, even those left out as missing. With a count
        or a fraction, the flagged rows are those that ``raw_params_`` fits worst.
    n_outliers_ : int
        The number of rows flagged.
    raw_params_ : ndarray of shape (n_params,)
        The solution for the ``criterion``.
    order_ : int
        Its order p. Under ``"auto"`` this is ⌊(m + k + 1)/2⌋ for k parameters, of which
        a penalty leaves fewer.
    order_value_ : float
        Its objective, the p-th smallest ½ w_i r_i², or half deviance under a named
        ``noise``; or the sum of the p smallest. A penalty adds each row's share,
        ½ α ‖coef‖² / m.
    proved_optimal_ : bool
        Whether ``order_value_`` is known to be the global minimum: by a proof, or
        because the problem is convex.
    scale_ : float or ndarray of shape (n_targets,)
        Standard deviation of a typical inlier's noise, corrected for trimming. With
        weights, that of a row of median weight.
    covariance_ : ndarray of shape (n_params, n_params)
        Covariance of ``params_``, corrected for trimming. 0 for a fixed parameter.
    correlation_ : ndarray of shape (n_params, n_params)
        Their correlations. A fixed parameter has none with any other.
    reduced_chi2_ : float
        Σ w r² over the kept rows, per degree of freedom. A named ``noise`` is in w.
    stderr_ : ndarray of shape (n_params,)
        Standard errors. NaN where they can't be had; `summary` says why.
    notes_ : dict of str to str
        The doubts that `summary` prints, each under a stable code such as
        ``"uneven_noise"`` or ``"misfit"``. Empty for a plain fit.
    result_ : scipy.optimize.OptimizeResult
        The solver's result for the winning start.
    n_iter_ : int
        Its iterations; 1 if the search had already found a stationary point. For a
        regressor, the rounds of cross-fitting.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    curve_fit : The same fit behind SciPy's interface.
    fit_groups : One fit for each group of a long table.
    outlier_path : The fit at each count of outliers.
    minimize_order_value : The solver, for any functions.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (50, 1))
    >>> y = 1 + 2 * X[:, 0] + rng.normal(0, 0.1, 50)
    >>> y[[3, 30]] += 20
    >>> fit = OVORegressor().fit(X, y)
    >>> fit.params_.round(1)
    array([1., 2.])
    >>> np.flatnonzero(fit.outlier_mask_)
    array([ 3, 30])
    """

    def __init__(
        self,
        model: Any = "linear",
        n_outliers: int | float | str = "auto",
        delta: float | str = "auto",
        *,
        p0: Any = None,
        bounds: Any = None,
        jac: Callable[..., Any] | None = None,
        fit_intercept: bool = True,
        alpha: float | str = 0.0,
        criterion: str = "order_value",
        method: str = "gauss-newton",
        n_starts: int | str = "auto",
        refit: bool = True,
        false_discovery_rate: float = 0.01,
        noise: str = "auto",
        link: str = "identity",
        absolute_sigma: bool = False,
        nan_policy: str = "raise",
        max_iter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.n_outliers = n_outliers
        self.delta = delta
        self.p0 = p0
        self.bounds = bounds
        self.jac = jac
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.criterion = criterion
        self.method = method
        self.n_starts = n_starts
        self.refit = refit
        self.false_discovery_rate = false_discovery_rate
        self.noise = noise
        self.link = link
        self.absolute_sigma = absolute_sigma
        self.nan_policy = nan_policy
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @quiet
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_weight: ArrayLike | None = None,
    ) -> "OVORegressor":
        """Fit the model and flag the outliers.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The observations. Several targets go with the linear model, or with a
            function that returns that shape. A row is then kept or flagged whole, by
            the Mahalanobis distance of its residuals. Predictions and intervals get a
            column for each target.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions, 1/σ_i². A row of weight 0 is left out and never flagged. A row
            is trimmed whole, so weight 2 is not the same as two rows.
        x_weight : float or array-like, optional
            Precisions of X, in the units of ``sample_weight``: a number, or one for
            each row, column or cell. Infinity means exact, and 0 leaves the row out. A
            row's loss is then its least weighted squared distance to the curve. For the
            linear model, and for curves in one variable.

        Returns
        -------
        OVORegressor
            This estimator. If the fit fails, it is left as it was before.
        """
        with _all_or_nothing(self):
            how = settings.estimator_settings(self)
            if is_learner(self.model):
                remedy = "None with a regressor, which takes X as exact"
                require(x_weight is None, "x_weight", x_weight, remedy)
                solution = self._fit_around(X, y, sample_weight, how)
            else:
                model, data = read_fit(self, X, y, sample_weight, x_weight)
                self._store(solution := robust_fit(model, data, how))
            warn_of(self._fitted().notes, solution, ALWAYS_WARNED)
        return self

    @quiet
    def predict(self, X: Any) -> Array:
        """Evaluate the fitted model.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        X, has_x = check_new_inputs(self, X, self._needs_dense())
        return with_gaps(self._predictions(X), has_x)

    @available_if(_has_parameters)
    @quiet
    def components(self, X: Any) -> dict[str, Array]:
        """Evaluate each part of a sum of curves.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The inputs.

        Returns
        -------
        dict of str to ndarray of shape (n_samples,)
            The values of each part by name, such as ``"gaussian2"``. They add up to
            `predict`. The offset is in ``"linear"``, or without one is ``"offset"``.
        """
        X, has_x = check_new_inputs(self, X, self._needs_dense())
        result = self._fitted()
        if not (curve := result.predictor).traits.terms:
            raise ValueError(
                f"model={result.model!r} is not a sum, so it has no components. Use "
                "`predict`, or a model such as 'gaussian + linear'."
            )
        total = cast(Sum, cast(Curve, curve).model.function)
        parts = total.components(Inputs.of_table(X).x, result.params)
        return {name: with_gaps(values, has_x) for name, values in parts.items()}

    @quiet
    def predict_interval(
        self,
        X: Any,
        *,
        confidence: float = 0.95,
        kind: str = "prediction",
        sample_weight: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """Return intervals around the predictions.

        Where a curve bends within its errors, they follow the range of the curves that
        fit the data, and need not be symmetric. Those of new rows also follow any skew
        of the noise.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.
        confidence : float, default=0.95
            The probability that each interval holds its target.
        kind : {"prediction", "confidence"}, default="prediction"
            The target: a new inlier, or the true curve.
        sample_weight : array-like of shape (n_samples,), optional
            The precisions of the new rows, in the units of those given to `fit`. The
            default is the median of those. It affects only ``kind="prediction"``,
            where a weight of 0 gives an infinite interval.

        Returns
        -------
        lower, upper : ndarray of shape (n_samples,)
            The ends of the intervals; NaN if no rows were left to estimate the noise.
        """
        check_confidence(confidence)
        X, has_x = check_new_inputs(self, X, self._needs_dense())
        weights = self._new_weights(kind, sample_weight, len(has_x))[has_x]

        def ends(result: Result) -> Array:
            center = result.means(X)
            below, above = Band(result, confidence).reach_of_rows(X, center, weights)
            return np.clip([center - below, center + above], *result.y_range)

        lower, upper = self._fitted().by_target(ends)
        return with_gaps(lower, has_x), with_gaps(upper, has_x)

    @quiet
    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the robust R², which outliers in ``y`` can't spoil.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,)
            The observations.
        sample_weight : array-like of shape (n_samples,), optional
            Their precisions.

        Returns
        -------
        float
            `skovo.metrics.robust_r2_score` of the predictions.
        """
        dense = self._needs_dense()
        X, has_x, y, weights, counted = check_table(
            self, X, y, sample_weight, reset=False, dense=dense
        )
        predicted = self._predictions(X)[counted[has_x]]
        weights = None if weights is None else weights[counted]
        return robust_r2_score(y[counted], predicted, sample_weight=weights)

    @available_if(_has_parameters)
    @quiet
    def conf_int(self, confidence: float = 0.95) -> Array:
        """Return confidence intervals of the parameters.

        For a curve they are profile intervals, which follow its bends: that of an EC50
        or a width is asymmetric and positive.

        Parameters
        ----------
        confidence : float, default=0.95
            The probability that each interval holds its parameter.

        Returns
        -------
        ndarray of shape (n_params, 2)
            The lower and upper ends. An end that the data don't bound is infinite, or
            the parameter's bound.
        """
        check_confidence(confidence)
        return parameter_intervals(self._fitted(), confidence)

    @available_if(_has_parameters)
    @quiet
    def derive(
        self, function: Callable[..., float], *, confidence: float = 0.95
    ) -> Estimate:
        """Return a function of the parameters, with its error and its interval.

        The interval is the range of the function over the parameters that fit the data.
        For a monotone function of one parameter, that is the image of `conf_int`'s.

        Parameters
        ----------
        function : callable
            Its arguments name the parameters that it needs, as in
            ``lambda ec50: -np.log10(ec50)``, and it returns one number. With
            ``**params`` it gets them all, whatever their names.
        confidence : float, default=0.95
            The probability that the interval holds the true value.

        Returns
        -------
        Estimate
            The named tuple ``(value, stderr, lower, upper, pvalue)``.
        """
        check_confidence(confidence)
        return derive(self._fitted(), function, confidence)

    @available_if(_has_parameters)
    @quiet
    def invert(
        self,
        y: ArrayLike,
        *,
        confidence: float = 0.95,
        kind: str = "prediction",
        sample_weight: ArrayLike | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return the x at which a curve in one variable reaches each y.

        Parameters
        ----------
        y : float or array-like
            The readings, or the levels.
        confidence : float, default=0.95
            The probability that each interval holds its x.
        kind : {"prediction", "confidence"}, default="prediction"
            ``"prediction"`` takes y as a new reading with its noise, as for an unknown
            on a standard curve. ``"confidence"`` takes it as exact, as for an EC90.
        sample_weight : float or array-like of the shape of y, optional
            The precisions of the readings, as for `predict_interval`. A mean of n
            readings has n times the weight.

        Returns
        -------
        x, lower, upper : ndarray of the shape of y
            NaN where the curve never reaches y. An end that the data don't bound is
            infinite, or the end of the curve's domain.

        Raises
        ------
        ValueError
            If the curve is not monotone over the range that was fitted.
        """
        check_confidence(confidence)
        result, levels = self._fitted(), read_floats("y", y)
        refuse_targets(np.empty((0, len(result.targets))), "`invert`")
        if result.n_columns != 1:
            raise ValueError(
                f"`invert` needs a curve in one variable, but X had "
                f"{result.n_columns} columns. Fit one column."
            )
        if result.x_range is None:
            raise ValueError(stored_formats.lacking("range of x", "invert"))
        if sample_weight is not None:
            remedy = "None with kind='confidence', since an exact level has no noise"
            require(kind != "confidence", "sample_weight", sample_weight, remedy)
            given = read_floats("sample_weight", sample_weight)
            sample_weight = given.ravel() if given.ndim else np.full(levels.size, given)
        weights = self._new_weights(kind, sample_weight, levels.size)
        # The x that is sought is the true one, without the error of measuring it.
        band = Band(result._replace(x_errors=None), confidence)
        x, lower, upper = inverse.invert(band, result.x_range, levels.ravel(), weights)
        shape = levels.shape
        return x.reshape(shape)[()], lower.reshape(shape)[()], upper.reshape(shape)[()]

    @quiet
    def outlier_pvalues(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Return the probability that a good new row would lie as far from the fit.

        Parameters
        ----------
        X : array-like, DataFrame or sparse matrix of shape (n_samples, n_features)
            The inputs of rows that the fit has not seen.
        y : array-like of shape (n_samples,)
            Their observations.
        sample_weight : array-like of shape (n_samples,), optional
            Their precisions, in the units of those given to `fit`. The default is the
            median of those.

        Returns
        -------
        ndarray of shape (n_samples,)
            Two-sided p-values, not adjusted for their number. NaN for a row that is
            left out.
        """
        result, dense = self._fitted(), self._needs_dense()
        X, has_x, y, weights, counted = check_table(
            self, X, y, sample_weight, reset=False, dense=dense
        )
        weights = None if weights is None else weights[has_x]
        pvalues = result.pvalues(scores_of(result, X, y[has_x], weights)[1])
        return with_gaps(pvalues[counted[has_x]], counted)

    @quiet
    def summary(self, *, feature_names: Any = None) -> Summary:
        """Report the parameters, their errors, the flagged rows and any doubts.

        Parameters
        ----------
        feature_names : sequence of str, optional
            Names for the columns of a linear model, such as
            ``pipeline[:-1].get_feature_names_out()``. A Pipeline with
            ``set_output(transform="pandas")`` passes them on by itself.

        Returns
        -------
        report
            An object that prints as text and shows as HTML in a notebook. Its
            ``to_html()`` gives that HTML, and ``to_frame()`` the parameters as numbers.
        """
        holds = feature_names is None or _has_parameters(self)
        require(holds, "feature_names", feature_names, "None with a regressor")
        result, names = self._fitted(), self._names(feature_names)
        return summarise(result, names, parameter_intervals(result, CONFIDENCE))

    @property
    def reduced_chi2_(self) -> float:
        """Σ w r² over the kept rows, per degree of freedom."""
        if (chi2 := self._fitted().chi2) is None:
            raise AttributeError(stored_formats.lacking("chi-square", "reduced_chi2_"))
        return chi2[0]

    @property
    @quiet
    def correlation_(self) -> Array:
        """The correlations of ``params_``."""
        if not _has_parameters(self):
            raise AttributeError
        return self._fitted().correlation()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(stored_formats.current(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.target_tags.positive_only = self.noise == "poisson" or self.link == "log"
        is_function = callable(self.model) or is_linear(self.model)
        tags.target_tags.multi_output = is_function and takes_targets(self)
        if is_learner(self.model) and (own := get_tags(self.model)).regressor_tags:
            allows_nan = tags.input_tags.allow_nan or own.input_tags.allow_nan
            tags.input_tags = replace(own.input_tags, allow_nan=allows_nan)
            tags.target_tags.positive_only |= own.target_tags.positive_only
            tags.regressor_tags = own.regressor_tags
            tags.non_deterministic = own.non_deterministic
        return tags

    def __getattr__(self, name: str) -> Any:
        if name in OF_PARAMETERS and not _has_parameters(self):
            raise AttributeError(
                f"`{name}` needs a model with parameters, but `model` is a "
                "scikit-learn regressor. Look in `estimator_`, or use a formula."
            )
        return object.__getattribute__(self, name)

    def _fit_around(self, X: Any, y: Any, weights: Any, how: Settings) -> Solution:
        learner, data = read_learner(self, X, y, weights, how.workers.rng)
        alpha = parameters.check_alpha(self.alpha)
        with how.workers.progress(stages=3):
            scale = chosen_scale(learner.regressor)
            solution, self.n_iter_ = cross_fit_on_scale(
                learner, scale, data, alpha, how
            )
            with how.workers.stage("refit"):
                self.estimator_ = learner.fit(np.sort(data.rows[solution.inliers]))
        predictions = check_new_inputs(self, X, dense=True)[0]
        self._publish(learned_result(solution, self.estimator_, predictions))
        return solution

    def _publish(self, result: Result) -> None:
        self._record = result._asdict()
        for field in OF_ANY_MODEL if is_learner(result.model) else PUBLIC:
            setattr(self, PUBLIC[field], self._record.pop(field))
        self.inlier_mask_ = ~result.outlier_mask
        self.n_outliers_ = int(np.count_nonzero(result.outlier_mask))

    def _store(self, solution: Solution) -> None:
        result = result_of(solution, self.model, self.jac)
        self._publish(result := for_later_questions(result, solution))
        if isinstance(line := solution.model, LinearModel):
            table = result.params.reshape(*np.shape(result.scale), -1).copy()
            self.coef_ = table[..., int(line.has_intercept) :]
            first = table[:, 0] if result.targets else float(table[0])
            self.intercept_ = first if line.has_intercept else 0.0
        self.raw_params_ = result.solver.x.copy()
        self.order_value_ = float(result.solver.fun)
        self.n_iter_ = max(result.solver.nit, 1)

    def _names(self, feature_names: Any) -> list[str]:
        """Return the names of the parameters, given any for the columns."""
        result, names = self._fitted(), parameters.distinct(self._fitted().names)
        if feature_names is None or is_learner(result.model):
            return names
        holds = np.shape(feature_names) == (result.n_columns,)
        remedy = f"a name for each of the {result.n_columns} columns"
        require(holds, "feature_names", feature_names, remedy)
        if not is_linear(result.model):
            return names
        prefixes = [f"{target}_" for target in result.targets] or [""]
        own = ["intercept", *feature_names][-len(names) // len(prefixes) :]
        return parameters.distinct([f"{one}{name}" for one in prefixes for name in own])

    def _fitted(self) -> Result:
        check_is_fitted(self)
        public: Any = {field: vars(self).get(name) for field, name in PUBLIC.items()}
        return Result(**public | self._record)

    def _predictions(self, X: Any) -> Array:
        return self._fitted().by_target(lambda result: result.means(X))

    def _new_weights(self, kind: str, sample_weight: Any, count: int) -> Array:
        """Return the weights of new rows. The true curve is one of infinite weight."""
        holds = kind in ("prediction", "confidence")
        require(holds, "kind", kind, "'prediction' or 'confidence'")
        remedy = (
            "'prediction' with a scikit-learn regressor, whose own error is unknown"
        )
        require(kind == "prediction" or _has_parameters(self), "kind", kind, remedy)
        weights = check_weights(sample_weight, count, omits(self))
        if kind == "confidence":
            return np.full(count, np.inf)
        usual = self._fitted().root_weight ** 2
        return np.full(count, usual) if weights is None else weights

    def _needs_dense(self) -> bool:
        return not is_linear(self._fitted().model)


def require_regressor(name: str, estimator: Any) -> OVORegressor:
    """Return the OVORegressor inside an argument, or refuse it."""
    regressor, _ = wrappers.innermost(estimator)
    remedy = (
        "an OVORegressor, alone or in a Pipeline, search or TransformedTargetRegressor"
    )
    require(isinstance(regressor, OVORegressor), name, regressor, remedy)
    return regressor


@contextmanager
def _all_or_nothing(estimator: BaseEstimator) -> Iterator[None]:
    """Start without the last fit's attributes, and put them back on any failure."""
    state = vars(estimator)
    before = dict(state)
    try:
        for name in before:
            if name.endswith("_") and not name.startswith("_"):
                del state[name]
        yield
    except BaseException:
        state.clear()
        state.update(before)
        raise
