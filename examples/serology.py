"""Fit the three contaminated serology series with default settings."""

from skovo import OVORegressor
from skovo.datasets import load_serology

print("The share of people with antibodies, by age. Four ages have been spoiled.")
print("a, b and c set the rate of infection; c is its level at great age.")
for disease in ("measles", "mumps", "rubella"):
    ages, shares = load_serology(disease, contaminated=True, return_X_y=True)
    fit = OVORegressor("farrington").fit(ages, shares)
    print(disease)
    for name, value, error in zip(
        fit.param_names_, fit.params_, fit.stderr_, strict=True
    ):
        print(f"  {name} = {value:.4f} +/- {error:.4f}")
    print(
        "  ages flagged:", ", ".join(f"{age:g}" for age in ages[fit.outlier_mask_, 0])
    )
