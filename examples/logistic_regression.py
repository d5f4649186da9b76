"""Multinomial logistic regression on scikit-learn's digits, beside scikit-learn's own fit."""

from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from scalcg_xp import get_backend, minimize

xp = get_backend("auto")
pixels, labels = load_digits(return_X_y=True)
pixels = pixels / 16
features = xp.asarray(np.column_stack([pixels, np.ones(len(pixels))]))
one_hot = xp.asarray(np.eye(10)[labels])
penalized = xp.asarray(np.arange(65)[:, None] < 64)  # all but the intercepts


def loss(weights: Any) -> tuple[Any, Any]:
    scores = features @ weights
    scores -= xp.max(scores, axis=1, keepdims=True)
    log_p = scores - xp.log(xp.sum(xp.exp(scores), axis=1, keepdims=True))
    f = xp.sum(penalized * weights**2) / 2 - xp.sum(one_hot * log_p)
    return f, penalized * weights + features.T @ (xp.exp(log_p) - one_hot)


res = minimize(loss, xp.zeros((65, 10)), jac=True)

model = LogisticRegression(solver="newton-cg", tol=1e-10).fit(pixels, labels)
theirs = float(loss(xp.asarray(np.vstack([model.coef_.T, model.intercept_])))[0])
print(res.message)
print(f"scalcg_xp     loss {res.fun:.7f} ({res.nfev} evaluations)")
print(f"scikit-learn  loss {theirs:.7f}")
