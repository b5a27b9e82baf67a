"""Fit a dose-response curve to a simulated plate with four bad wells.

Saves dose_response.png in the current folder, and needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np

from skovo import OVORegressor
from skovo.plot import FitDisplay, ResidualDisplay

TOP, EC50, SLOPE, NOISE, REPLICATES = 100.0, 0.8, 1.2, 3.0, 4

# A control without the drug, and eleven threefold dilutions from 100 µM.
dose = np.repeat(np.append(0, 100 / 3.0 ** np.arange(10, -1, -1)), REPLICATES)
rng = np.random.default_rng(0)
response = TOP * dose**SLOPE / (dose**SLOPE + EC50**SLOPE)
response += rng.normal(0, NOISE, len(dose))
# A contaminated well, two that were never filled, and the reader's overflow code.
bad_wells = {9: 55.0, 33: 2.0, 42: 4.0, 22: 9999.0}
response[list(bad_wells)] = list(bad_wells.values())

# The background has been subtracted, so equal bounds hold the bottom at 0.
X = dose[:, None]
fit = OVORegressor("hill", bounds={"bottom": (0, 0)}).fit(X, response)
print(fit.summary())
print(f"\nTruth: top {TOP}, ec50 {EC50}, slope {SLOPE}, bad wells {sorted(bad_wells)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
FitDisplay.from_estimator(fit, X, response, ax=left)
left.set(xlabel="dose (µM)", ylabel="response (%)")
ResidualDisplay.from_estimator(fit, X, response, ax=right)
right.set(xlabel="dose (µM)", ylabel="residual (%)")
figure.savefig("dose_response.png", dpi=110)
print("Saved dose_response.png")
