"""Rival density estimators for one task.

Each takes the rows to fit and the rows to score, and returns nats a row.
"""

import copy
import warnings

import numpy as np
import torch
from scipy.stats import multivariate_t
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity

from experiments.common.harness import timed

FLOWS = ({"transforms": 3, "bins": 16}, {"transforms": 5, "bins": 8})


def kde(rows: np.ndarray, test: np.ndarray) -> float:
    """Round Gaussian kernels on standardised columns, with a cross-validated bandwidth."""
    scale = rows.std(0)
    search = GridSearchCV(KernelDensity(), {"bandwidth": np.geomspace(0.03, 2, 15)}, cv=5)
    return np.log(scale).sum() - search.fit(rows / scale).score(test / scale) / len(test)


def student_t(rows: np.ndarray, test: np.ndarray, covariance: np.ndarray, weight: float) -> float:
    """A normal-inverse-Wishart prior: flat in the mean, and worth `weight` rows of `covariance`."""
    root, (n, dim) = np.linalg.cholesky(covariance), rows.shape
    x, y = (np.linalg.solve(root, (part - rows.mean(0)).T) for part in (rows, test))
    scatter, dof = weight * np.eye(dim) + x @ x.T, weight + n + 1
    predictive = multivariate_t(shape=scatter * (1 + 1 / n) / dof, df=dof)
    return np.log(root.diagonal()).sum() - predictive.logpdf(y.T).mean()


def gaussian_mixture(rows: np.ndarray, test: np.ndarray) -> float:
    """Full covariances. A fifth of the rows picks the size and the ridge; then all rows fit it."""
    x, test, log_det = _tamed(rows, test)
    held, most = np.split(x, [len(x) // 5])
    options = [
        GaussianMixture(size, reg_covar=ridge, random_state=0)
        for size in (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64)
        for ridge in (1e-5, 1e-2)
        if size <= len(most) / 10
    ]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        best = max(options, key=lambda mixture: mixture.fit(most).score(held))
        return -best.fit(x).score(test) - log_det


def spline_flow(rows: np.ndarray, test: np.ndarray) -> tuple[float, float]:
    """zuko's neural spline flow in its better shape. Also returns that one shape's CPU seconds."""
    x, test, log_det = _tamed(rows, test)
    points = [torch.from_numpy(part).float() for part in (x, test)]
    runs = [timed(_train_flow, *points, shape) for shape in FLOWS]
    (_, nats), seconds = min(runs)
    return nats - log_det, seconds


def _train_flow(x: torch.Tensor, test: torch.Tensor, shape: dict) -> tuple[float, float]:
    """Adam, with the rate halved on a plateau and an early stop. Returns held-out and test nats."""
    import zuko

    held, most = x.tensor_split([len(x) // 10])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        flow = zuko.flows.NSF(x.shape[1], hidden_features=(64, 64), **shape)
        adam = torch.optim.Adam(flow.parameters(), 3e-3, fused=True)
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(adam, factor=0.5, patience=4)
        best, waited = (np.inf, flow), 0
        while waited < 15:
            for batch in most[torch.randperm(len(most))].split(256):
                adam.zero_grad()
                (-flow().log_prob(batch).mean()).backward()
                torch.nn.utils.clip_grad_norm_(flow.parameters(), 5.0)
                adam.step()
            with torch.no_grad():
                score = -float(flow().log_prob(held).mean())
            plateau.step(score)
            waited += 1
            if score < best[0] - 1e-3:
                best, waited = (score, copy.deepcopy(flow)), 0
    with torch.no_grad():
        return best[0], -float(best[1]().log_prob(test).mean())


def _tamed(rows: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Standardise and pull in the tails; also return the test rows' mean log-Jacobian."""
    low, centre, high = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
    x, y = ((part - centre) / (high - low) for part in (rows, test))
    slopes = 2 / (high - low) / np.sqrt(1 + y**2)
    return 2 * np.arcsinh(x), 2 * np.arcsinh(y), np.log(slopes).sum(1).mean()
