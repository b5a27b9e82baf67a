"""What users' programs and pickles rely on, and the direction of the imports."""

import ast
import inspect
import io
import pickle
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from benchmarks.published import farrington
from simulate import decay, decay_data

import skovo
from skovo.datasets import load_serology

STYLES = (
    "name=None, line_kwargs=None, scatter_kwargs=None, flagged_kwargs=None, "
    "band_kwargs=None, legend=True"
)
SIGNATURES = {
    "OVORegressor": "model='linear', n_outliers='auto', delta='auto', *, p0=None, "
    "bounds=None, jac=None, fit_intercept=True, alpha=0.0, criterion='order_value', "
    "method='gauss-newton', "
    "n_starts='auto', refit=True, false_discovery_rate=0.01, noise='auto', "
    "link='identity', absolute_sigma=False, nan_policy='raise', max_iter=None, "
    "tol=None, n_jobs=None, random_state=0, verbose=0",
    "OVORegressor.fit": "self, X, y, sample_weight=None, *, x_weight=None",
    "OVORegressor.predict": "self, X",
    "OVORegressor.components": "self, X",
    "OVORegressor.score": "self, X, y, sample_weight=None",
    "OVORegressor.predict_interval": "self, X, *, confidence=0.95, "
    "kind='prediction', sample_weight=None",
    "OVORegressor.summary": "self, *, feature_names=None",
    "OVORegressor.conf_int": "self, confidence=0.95",
    "OVORegressor.derive": "self, function, *, confidence=0.95",
    "OVORegressor.invert": "self, y, *, confidence=0.95, kind='prediction', "
    "sample_weight=None",
    "OVORegressor.outlier_pvalues": "self, X, y, sample_weight=None",
    "Estimate": "value, stderr, lower, upper, pvalue",
    "diagnose": "estimator, X, y, *, sample_weight=None",
    "Diagnosis.to_frame": "self",
    "fewest_outliers": "cv_results",
    "fit_groups": "estimator, X, y, groups, *, shared=(), sample_weight=None, "
    "n_jobs=None, verbose=0",
    "GroupFits.predict": "self, X, groups",
    "GroupFits.to_frame": "self, *, derived=None",
    "GroupFits.compare": "self, parameter, reference, *, kind='ratio', confidence=0.95",
    "compare_models": "estimators, X, y, *, sample_weight=None",
    "ModelComparison.to_frame": "self",
    "minimize_order_value": "fun, x0, order, *, args=(), jac=None, bounds=None, "
    "constraints=(), criterion='order_value', "
    "delta='auto', n_starts=1, tol=None, max_iter=None, callback=None, "
    "random_state=0, options=None",
    "outlier_path": "estimator, X, y, n_outliers=None, *, sample_weight=None",
    "curve_fit": "f, xdata, ydata, p0=None, sigma=None, absolute_sigma=False, "
    "check_finite=None, bounds=(-inf, inf), method=None, jac=None, *, sigma_x=None, "
    "full_output=False, nan_policy=None, maxfev=None, n_outliers='auto', "
    "false_discovery_rate=0.01, noise='auto', link='identity', n_starts='auto', "
    "n_jobs=None, random_state=0, verbose=0, **kwargs",
    "models.Model": "function, *, guess=None, jac=None, bounds=None, name=None",
    "metrics.robust_r2_score": "y_true, y_pred, *, sample_weight=None",
    "datasets.load_serology": "disease='measles', *, contaminated=False, "
    "return_X_y=False, as_frame=False",
    "plot.FitDisplay.from_estimator": "estimator, X, y, *, sample_weight=None, "
    f"ax=None, band='prediction', {STYLES}, yscale=None, components=False, "
    "target=None",
    "plot.GroupsDisplay.from_fits": "fits, X, y, groups, *, labels=None, "
    "sample_weight=None, band=None, sharey=None",
    "plot.ResidualDisplay.from_estimator": "estimator, X, y, *, "
    f"sample_weight=None, ax=None, {STYLES}, target=None",
    "plot.OutlierMapDisplay.from_estimator": "estimator, X, y, *, "
    "sample_weight=None, ax=None, n_labels=10, line_kwargs=None, scatter_kwargs=None, "
    "flagged_kwargs=None, legend=True",
    "plot.OutlierPathDisplay.from_estimator": "estimator, X, y, *, "
    "n_outliers=None, sample_weight=None, ax=None, name=None, line_kwargs=None, "
    "legend=True",
}
PUBLIC_STATE = (
    "params_ param_names_ outlier_mask_ inlier_mask_ n_outliers_ raw_params_ order_ "
    "order_value_ proved_optimal_ scale_ covariance_ stderr_ notes_ result_ n_iter_ "
    "n_features_in_ alpha_"
)
# Stored pickles hold these, so a change to them needs a migration in `__setstate__`.
RECORD = (
    "model jac box root_weight fingerprint noise typical_variance covariance_factor "
    "dof n_rows is_auto is_weighted converged flagged_labels remarks x_range profile "
    "printed chi2 is_absolute response_pvalue x_sums distribution noise_correlation "
    "leverage_factor edges link family is_discrete held_out x_errors own_x_errors "
    "targets target_correlation version"
)
# A module may import from its own folder and from the lines above its own.
LAYERS = [
    ["_utils"],
    ["_optimize", "models", "datasets"],
    ["_problem"],
    ["_noise"],
    ["_outliers", "_inference"],
    ["_fit"],
    ["_input"],
    ["_result", "metrics"],
    ["_regressor", "_curve_fit"],
    ["_path", "_groups", "_compare", "_diagnose", "_grid"],
    ["plot"],
    ["__init__"],
]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    target = skovo
    for part in name.split("."):
        target = getattr(target, part)
    bare = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(target).parameters.values()
    ]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[name]})"


def test_public_names():
    assert set(skovo.__all__) == {name.split(".")[0] for name in SIGNATURES}


@pytest.mark.parametrize("model", ["linear", "hill", decay, skovo.models.Model(decay)])
def test_a_pickle_refers_only_to_public_names(model):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    x, y, _ = decay_data()
    fit = skovo.OVORegressor(model).fit(x[:, None], pd.Series(y))
    state = set(vars(Recorder(io.BytesIO(pickle.dumps(fit))).load()))
    assert {m for m in modules if m.startswith("skovo")} == {"skovo"}
    assert {m.split(".")[0] for m in modules} <= {"skovo", "numpy", "scipy", "simulate"}
    stored = state - set(fit.get_params()) - {"coef_", "intercept_"}
    assert stored == set(f"{PUBLIC_STATE} _record".split())
    assert list(fit._record) == RECORD.split()


@pytest.mark.parametrize("protocol", [0, 2, pickle.HIGHEST_PROTOCOL])
def test_public_classes_show_their_source_and_pickle_by_their_public_name(protocol):
    x, y, _ = decay_data()
    fit = skovo.OVORegressor("exponential").fit(x[:, None], y)
    for one in (
        fit,
        fit.derive(lambda rate: 1 / rate),
        skovo.diagnose(fit, x[:, None], y),
        skovo.fit_groups(fit, x, y, np.zeros(len(x))),
        skovo.compare_models({"only": fit}, x, y),
        skovo.models.Model(decay) + "linear",
    ):
        assert f"class {type(one).__name__}" in inspect.getsource(type(one))
        stored = pickle.dumps(one, protocol)
        assert not re.search(rb"skovo[.\w]*\._", stored)
        assert repr(pickle.loads(stored)) == repr(one)


def test_optional_dependencies_are_not_needed():
    script = """
import sys
class Absent:
    def find_spec(self, name, path, target=None):
        if name in ("matplotlib", "pandas", "polars", "dask"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import skovo
X, y = skovo.datasets.load_serology(contaminated=True, return_X_y=True)
print(skovo.OVORegressor("farrington", verbose=1).fit(X, y).n_outliers_)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert done.stdout.strip() == "4", done.stderr


def test_the_layers_are_the_folders():
    root = Path(skovo.__file__).parent
    parts = {path.relative_to(root).parts[0] for path in root.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(sum(LAYERS, []))


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    root = Path(skovo.__file__).parent
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.ImportFrom):
                continue
            package, *rest = node.module.split(".")
            assert (own, package) != ("_optimize", "sklearn"), path
            if package == "skovo":
                targets = rest[:1] or [alias.name for alias in node.names]
                others = set(targets) - {own}
                assert all(height[target] < height[own] for target in others), path


def test_no_modules_import_each_other():
    root, imports = Path(skovo.__file__).parent, {}
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
    }
    for name, path in paths.items():
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports[name] = paths.keys() & {
            target
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
            for target in (node.module, f"{node.module}.{alias.name}")
        }
    assert len(list(TopologicalSorter(imports).static_order())) == len(paths)


def test_serology_data():
    clean, spoilt = (
        load_serology("mumps", contaminated=c, as_frame=True) for c in (False, True)
    )
    assert clean.data.shape == (29, 1)
    assert list(spoilt.frame.age[spoilt.target != clean.target]) == [19, 21, 23, 25]
    published = farrington(clean.frame.age, 0.156, 0.250, 0)
    assert np.sqrt(np.mean((published - clean.target) ** 2)) < 0.07
