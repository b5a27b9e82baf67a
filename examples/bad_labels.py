"""From a table with categories and bad labels to a ranked list of suspect rows.

The table of flats is simulated. Needs pandas and matplotlib, and saves outlier_map.png
in the current folder.
"""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skovo import OVORegressor, diagnose, fewest_outliers
from skovo.plot import OutlierMapDisplay

ROWS = 300
PREMIUMS = {"centre": 250, "harbour": 120, "north": 0, "suburb": -90}

rng = np.random.default_rng(0)
flats = pd.DataFrame(
    {
        "area": rng.normal(70, 15, ROWS).round(),
        "age": rng.integers(0, 80, ROWS),
        "district": rng.choice(list(PREMIUMS), ROWS),
    },
    index=pd.Index([f"F{number}" for number in range(1000, 1000 + ROWS)], name="flat"),
)
rent = 300 + 9 * flats.area - 2 * flats.age + flats.district.map(PREMIUMS)
rent = (rent + rng.normal(0, 40, ROWS)).round().rename("rent")

# Some rents are for a week, some are missing but entered as 0, and some areas are in
# square feet.
weekly, missing, in_feet = np.split(rng.permutation(flats.index)[:18], [10, 15])
rent[weekly] = (rent[weekly] * 12 / 52).round()
rent[missing] = 0
flats.loc[in_feet, "area"] = (flats.area[in_feet] * 10.76).round()

columns = make_column_transformer(
    (StandardScaler(), ["area", "age"]), (OneHotEncoder(), ["district"])
)
search = GridSearchCV(
    make_pipeline(columns, OVORegressor(alpha="auto")),
    {"ovoregressor__n_outliers": [0.0, "auto", 0.1, 0.2]},
    cv=KFold(shuffle=True, random_state=0),
    refit=fewest_outliers,
).fit(flats, rent)
print("Chosen:", search.best_params_)

found = diagnose(search, flats, rent)
ranked = flats.join([rent, found.to_frame()]).iloc[found.ranking]
print(ranked.head(20).drop(columns="pvalue").round(1).to_string())
spoilt = [*weekly, *missing, *in_feet]
print(f"\n{ranked.index[:18].isin(spoilt).sum()} of the first 18 are spoilt rows.")

display = OutlierMapDisplay.from_estimator(search, flats, rent)
display.figure_.savefig("outlier_map.png", dpi=100)
