"""The fast statistics against the paper's equations, and their moments against simulation."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from scanb_plugins import ScanBDrift, compare, kernels, theory
from scanb_plugins.core.kernel.blocks import block_statistics
from scanb_plugins.core.kernel.nystrom import Features
from scanb_plugins.core.null import law as null
from scanb_plugins.core.similarity.kernels import Custom, Multiscale, fit_kernel, median_distance


def rbf(a, b):
    return np.exp(-np.sum((a - b) ** 2, axis=-1) / 2)


def naive(blocks, y):
    """Equations (2.1), (2.2) and (3.1)."""

    def h(x, i, j):
        return rbf(x[i], x[j]) + rbf(y[i], y[j]) - rbf(x[i], y[j]) - rbf(x[j], y[i])

    return np.mean([[h(x, i, j) for i, j in permutations(range(len(y)), 2)] for x in blocks], axis=(0, 1))


@pytest.mark.parametrize("n_blocks", [1, 4])
@pytest.mark.parametrize("kernel", [kernels.RBF(bandwidth=1), Custom(rbf)])
def test_the_recursion_gives_the_papers_statistic(n_blocks, kernel):
    rng = np.random.default_rng(0)
    pool, sample = rng.normal(size=(80, 2)), rng.normal(1, size=(20, 2))
    partners = rng.permutation(80)[: 20 * n_blocks].reshape(20, n_blocks)
    similarity, sums = fit_kernel(kernel, pool), np.zeros(9)
    first = block_statistics(similarity, sample[:11], pool, partners, sums)
    fast = np.r_[first, block_statistics(similarity, sample, pool, partners, sums, start=11)]
    for end, size in [(2, 2), (8, 8), (12, 5), (20, 8), (20, 3)]:
        blocks = pool[partners[end - size : end].T]
        assert fast[end - 1, size - 2] == pytest.approx(naive(blocks, sample[end - size : end]))


def test_the_pooled_statistic_is_the_standardised_mmd_with_the_whole_reference():
    """The detector takes the variance from a part of the reference, and the kernel from its landmarks."""
    rng, size = np.random.default_rng(1), 12
    reference, stream = rng.normal(size=(1000, 2)), rng.normal(np.repeat([[0], [0.7]], 60, axis=0), size=(120, 2))
    detector = ScanBDrift(1e30, block_size=size, kernel=kernels.RBF(bandwidth=1), dependence="none").fit(reference)
    fast, gram = compare.trace(detector, stream).statistic, rbf(reference[:, None], reference)
    centred = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
    mmd = [
        np.exp(-pdist(block, "sqeuclidean") / 2).mean() - 2 * rbf(block[:, None], reference).mean() + gram.mean()
        for block in (stream[end - size : end] for end in range(size, 121))
    ]
    slow = mmd / np.sqrt(2 * np.mean(centred**2) / (size * (size - 1)))
    assert np.isnan(fast[: size - 1]).all() and slow.max() > 5
    assert fast[size - 1 :] == pytest.approx(slow, abs=0.35)


@pytest.mark.parametrize(("n_blocks", "size"), [(1, 5), (5, 8), (None, 8)])
def test_variance_and_skewness_match_simulation(n_blocks, size):
    rng, runs = np.random.default_rng(2), 20_000
    y = rng.normal(size=(runs, size))

    def mean_over_pairs(a, b):
        gram = np.exp(-((a[:, :, None] - b[:, None, :]) ** 2) / 2)
        return (gram.sum(axis=(1, 2)) - np.trace(gram, axis1=1, axis2=2)) / (size * (size - 1))

    if n_blocks:
        blocks = rng.normal(size=(n_blocks, runs, size))
        z = mean_over_pairs(y, y) + np.mean([mean_over_pairs(x, x) - 2 * mean_over_pairs(x, y) for x in blocks], axis=0)
    else:  # against the whole normal law, in closed form
        z = mean_over_pairs(y, y) + 3**-0.5 - 2 * np.mean(np.exp(-(y**2) / 4) / 2**0.5, axis=1)
    points = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    spectrum = null.Spectrum.of(Features.fit(fit_kernel(kernels.RBF(1), points), points[::10], rng)(points))
    sizes, standard = np.array([size]), z / z.std()
    variance_error, skewness_error = (np.std(standard**power) / runs**0.5 for power in (2, 3))
    assert null.variance(spectrum, sizes, n_blocks)[0] == pytest.approx(z.var(), rel=4 * variance_error)
    assert null.skewness(spectrum, sizes, n_blocks)[0] == pytest.approx(stats.skew(z), abs=4 * skewness_error)


@pytest.mark.parametrize("freedom", [1, 5, 40])
def test_the_spectral_tail_is_near_the_chi_square_tail(freedom):
    """The saddlepoint's leading term overstates one χ² variable's tail by about a quarter, and by less for more."""
    weight = (2 * freedom) ** -0.5
    b = weight * (stats.chi2.isf(1e-6, freedom) - freedom)
    log_tail, _ = null.spectral_tail(np.array([b]), np.array([[weight]]), np.array([[float(freedom)]]))
    assert 1 <= np.exp(log_tail[0]) / 1e-6 <= 1.3


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kernels.RBF(bandwidth=2), lambda x: np.exp(-cdist(x, x, "sqeuclidean") / 8)),
        (kernels.RBF(gamma=0.3), lambda x: np.exp(-0.3 * cdist(x, x, "sqeuclidean"))),
        (kernels.RBF(scale=0.5), lambda x: np.exp(-2 * cdist(x, x, "sqeuclidean") / median_distance(x) ** 2)),
        (kernels.Laplacian(bandwidth=2), lambda x: np.exp(-cdist(x, x, "cityblock") / 2)),
        (kernels.Polynomial(3, gamma=0.5, coef0=2), lambda x: (0.5 * x @ x.T + 2) ** 3),
        (kernels.Linear(), lambda x: x @ x.T),
        (kernels.Cosine(), lambda x: 1 - cdist(x, x, "cosine")),
        (
            Multiscale(),
            lambda x: np.mean([np.exp(-((cdist(x, x) / s / median_distance(x)) ** 2) / 2) for s in (2, 1, 0.5)], 0),
        ),
    ],
)
def test_kernels_and_their_features(kernel, expected):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(40, 3))
    similarity = fit_kernel(kernel, x)
    features = Features.fit(similarity, x, rng, tolerance=0)(x)
    np.testing.assert_allclose(similarity.gram(x, x), expected(x), atol=1e-12)
    np.testing.assert_allclose(features @ features.T, expected(x), atol=1e-6)


def test_the_median_distance():
    x = np.random.default_rng(4).normal(size=(300, 4))
    assert median_distance(x) == pytest.approx(np.median(pdist(x)), rel=0.03)
    assert median_distance(np.r_[np.zeros((5000, 1)), [[3.0]]]) == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: kernels.RBF(bandwidth=0),
        lambda: kernels.RBF(bandwidth=1, gamma=1),
        lambda: kernels.Laplacian(gamma=float("nan")),
        lambda: kernels.Polynomial(degree=0),
        lambda: kernels.Polynomial(coef0=-1),
    ],
)
def test_bad_kernel_parameters_are_named(build):
    with pytest.raises(ValueError, match=r"bandwidth|gamma|degree|coef0"):
        build()


def test_the_papers_procedure_in_one_call_has_the_threshold_of_its_theorem():
    detector = ScanBDrift.paper(arl=2_000, block_size=30).fit(np.random.default_rng(0).normal(size=(600, 3)))
    detector.update([0.0, 0.0, 0.0])
    assert detector.n_blocks == 5 and theory.average_run_length(detector.threshold, 30) == pytest.approx(2_000, rel=0.1)
