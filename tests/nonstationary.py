"""Paciorek and Schervish's correlation from its definition, and sites to try it on."""

import numpy as np

import jaxsk as sk


def sites_of(count, seed=0, dim=2, **options):
    rng = np.random.default_rng(seed)
    axes = dict(zip("xyz", rng.random((dim, count)), strict=False))
    return sk.Sites(**axes, covariates={"height": 1000 + 400 * rng.random(count)}, **options)


def linear(*coefficients, names=("x",), **options):
    return sk.Linear(*names, coefficients=coefficients, **options)


def kernel_matrices(values, dim):
    """Σ at each site: the range `lengthscale` along `angle`, and that over `ratio` across it."""
    length = values["lengthscale"]
    turn, ratio = np.radians(values.get("angle", 0 * length)), values.get("ratio", 1.0)
    frames = np.tile(np.eye(dim), (len(length), 1, 1))
    ranges = np.tile(length[:, None], dim)
    if dim > 1:
        frames[:, :2, 0] = np.c_[np.sin(turn), np.cos(turn)]
        frames[:, :2, 1] = np.c_[np.cos(turn), -np.sin(turn)]
        ranges[:, 1] /= ratio
    if dim > 2:
        ranges[:, 2] /= values.get("vertical_ratio", 1.0)
    return frames * ranges[:, None] ** 2 @ frames.mT


def correlations(values, points, rho=lambda x: np.exp(-x)):
    """Of the observations at these points, with the parameters that `Model.at` gives."""
    sigma = kernel_matrices(values, points.shape[1])
    mean, offset = (sigma[:, None] + sigma) / 2, points[:, None] - points
    square = np.einsum("ija,ijab,ijb->ij", offset, np.linalg.inv(mean), offset)
    own = np.linalg.det(sigma) ** 0.25 * np.sqrt(1 - values["nugget"])
    matrix = np.outer(own, own) / np.sqrt(np.linalg.det(mean)) * rho(np.sqrt(square))
    np.fill_diagonal(matrix, 1.0)
    return matrix


def moments(model, sites):
    """The mean and the covariance matrix of a Gaussian model."""
    values = model.at(sites)
    scales = np.outer(values["scale"], values["scale"])
    return values["loc"], scales * correlations(values, sites.positions)


def rich_model(dim=2):
    """Every parameter of a Gaussian field that may vary does."""
    latent = sk.Anisotropic(
        sk.Exponential(linear(-1.5, 1.0)),
        angle=linear(20.0, 90.0, names=("y",)),
        ratio=linear(0.2, 0.8),
        vertical_ratio=2.0 if dim == 3 else None,
    )
    scale = linear(-2.0, 0.002, names=("height",))
    return sk.Gaussian(latent, loc=linear(5.0, -3.0), scale=scale, nugget=linear(-3.0, 2.5))
