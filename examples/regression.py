"""
What a duration depends on
==========================

The time until breast cancer recurs, for 686 patients of whom most are censored. The regression
gives each covariate's time ratio, and a whole distribution for each patient.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from sklph import PhaseTypeRegressor
from sklph.datasets import load_gbsg
from sklph.model_selection import concordance_scorer
from sklph.plotting import RegressionDisplay

patients = load_gbsg()
X, y = patients.drop(columns=["duration", "event"]), patients[["duration", "event"]]

columns = make_column_transformer(
    (OneHotEncoder(drop="first", sparse_output=False), ["grade"]),
    (FunctionTransformer(np.log1p), ["nodes", "progesterone"]),
    remainder="passthrough",
    verbose_feature_names_out=False,
).set_output(transform="pandas")
model = make_pipeline(columns, PhaseTypeRegressor(censoring="right", random_state=0)).fit(X, y)
print(model[-1].summary().round(3))

folds = KFold(5, shuffle=True, random_state=0)
print(
    f"concordance {cross_val_score(model, X, y, scoring=concordance_scorer, cv=folds).mean():.2f}"
)

# %%
# One patient, with and without hormone therapy: the chance of two more years, after one that has
# passed without a recurrence.
pair = X.iloc[[0, 0]].assign(hormone_therapy=[0, 1]).set_axis(["untreated", "treated"])
chances = model[-1].predict_survival(model[:-1].transform(pair), 730, elapsed=365)
print(f"two more years: {chances[0]:.2f} untreated, {chances[1]:.2f} treated")

RegressionDisplay.from_estimator(model, X, y, rows=pair)
plt.show()
