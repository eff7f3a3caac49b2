"""The textbook formulas in dense NumPy. Nothing here uses jaxtr."""

import numpy as np
from scipy import optimize


def model_value(matrix, grad, d):
    return grad @ d + d @ matrix @ d / 2


def bfgs(matrix, pairs):
    for s, y in pairs:
        image = matrix @ s
        matrix = matrix - np.outer(image, image) / (s @ image) + np.outer(y, y) / (s @ y)
    return matrix


def inverse_bfgs(inverse, pairs):
    for s, y in pairs:
        shear = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        inverse = shear @ inverse @ shear.T + np.outer(s, s) / (s @ y)
    return inverse


def limited_bfgs(pairs, memory):
    kept = [(s, y) for s, y in pairs if s @ y > 0][-memory:]
    s, y = kept[-1]
    return bfgs(y @ y / (s @ y) * np.eye(len(s)), kept)


def modified_y(s, y, grad_norm):
    """Saeidian and Arzani's y*, and the name of the formula that gave it."""
    curvature = s @ y / (s @ s)
    if curvature > 0:
        return y, "convex pair"
    printed = y + grad_norm * (1 - curvature) * s
    if s @ printed > 1e-8 * grad_norm * (s @ s):
        return printed, "printed y*"
    return y + (grad_norm - curvature) * s, "second y*"


def steihaug(matrix, grad, radius, metric=None, tolerance=0.01, limit=50):
    """The step, the number of products, and why the search ended."""
    metric = np.eye(len(grad)) if metric is None else metric
    d, r, z = np.zeros_like(grad), grad, np.linalg.solve(metric, grad)
    p, enough = -z, min(tolerance**2, np.linalg.norm(grad)) * (r @ z)
    for count in range(1, min(limit, len(grad)) + 1):
        curvature = p @ matrix @ p
        ahead = d + r @ z / curvature * p if curvature > 0 else None
        if ahead is None or ahead @ metric @ ahead >= radius**2:
            a, b, c = p @ metric @ p, d @ metric @ p, d @ metric @ d - radius**2
            cause = "curvature" if ahead is None else "boundary"
            return d + (np.sqrt(b * b - a * c) - b) / a * p, count, cause
        d, previous = ahead, r @ z
        r = grad + matrix @ d
        z = np.linalg.solve(metric, r)
        if r @ z <= enough:
            return d, count, "residual"
        p = r @ z / previous * p - z
    return d, count, "limit"


def cauchy_decrease(matrix, grad, radius):
    """The model's greatest decrease along −g within the region."""
    size = np.linalg.norm(grad)
    curvature = grad @ matrix @ grad / size**2
    length = min(radius, size / curvature) if curvature > 0 else radius
    return length * size - curvature * length**2 / 2


def least_model_value(matrix, grad, radius):
    """The subproblem's optimum, as the maximum of its dual. That needs no hard case."""
    values, basis = np.linalg.eigh(matrix)
    squares, least = (basis.T @ grad) ** 2, max(0.0, -values[0])

    def slope(excess):
        return np.sum(squares / (values + least + excess) ** 2) - radius**2

    scale = np.abs(values).max() + np.linalg.norm(grad) / radius
    excess = 1e-13 * scale
    if slope(excess) > 0:
        excess = optimize.brentq(slope, excess, 2 * scale, xtol=1e-15 * scale)
    return -(np.sum(squares / (values + least + excess)) + (least + excess) * radius**2) / 2
