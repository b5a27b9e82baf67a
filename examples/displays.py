"""The three displays, on measles data in which four values were replaced by 0.5.

Saves displays.png in the current folder, and needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np

from skovo import OVORegressor
from skovo.datasets import load_serology
from skovo.plot import FitDisplay, OutlierPathDisplay, ResidualDisplay

X, y = load_serology("measles", contaminated=True, return_X_y=True)
robust = OVORegressor("farrington").fit(X, y)
# With no rows trimmed, the refit is plain least squares.
plain = OVORegressor("farrington", n_outliers=0).fit(X, y)

figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(12, 3.7), layout="constrained"
)
FitDisplay.from_estimator(robust, X, y, ax=left)
ages = np.linspace(X.min(), X.max(), 200)[:, None]
left.plot(ages, plain.predict(ages), "--", color="#aa4499", label="least squares")
left.legend(fontsize="small")
left.set(title="FitDisplay", xlabel="age (years)", ylabel="share seropositive")

ResidualDisplay.from_estimator(robust, X, y, ax=middle)
# These data are noisier at low ages, so each residual is in units of its own noise.
middle.set(
    title="ResidualDisplay", xlabel="age (years)", ylabel="standardised residual"
)

OutlierPathDisplay.from_estimator(robust, X, y, ax=right)
right.set(title="OutlierPathDisplay")

figure.savefig("displays.png", dpi=110)
print("Flagged ages:", X[robust.outlier_mask_, 0])
print("Saved displays.png")
