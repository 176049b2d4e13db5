"""The distributions in 60-digit arithmetic, from textbook formulas and with no code of the library's."""

import jax
import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 60
INF = mp.inf


def exact(distribution):
    """The same pytree with mpmath numbers, or arrays of them, as leaves."""
    return jax.tree.map(np.frompyfunc(lambda x: mp.mpf(float(x)), 1, 1), distribution)


def _normal(a, b):
    return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)


def _gamma(shape, a, b):
    if a > shape and a > 1:
        return mp.gammainc(shape, a) - (0 if b == INF else mp.gammainc(shape, b))
    upper = mp.gamma(shape) - (mp.gammainc(shape, b) if b < INF else 0) if b > shape + 1 else None
    return (mp.gammainc(shape, 0, b) if upper is None else upper) - mp.gammainc(shape, 0, a)


def _power(exponent, a, b):
    """The integral of t^(exponent - 1)."""
    return mp.log(b / a) if exponent == 0 else (b**exponent - a**exponent) / exponent


def _moved(moment_of, k, shift, scale=1):
    return sum(mp.binomial(k, j) * shift ** (k - j) * scale**j * moment_of(j) for j in range(k + 1))


def _burr(shape, tail, scale, k, a, b):
    p, q = 1 + k / shape, tail - k / shape
    a, b = (a / scale) ** shape, (b / scale) ** shape
    if k == 0:
        return (1 + a) ** -tail * -mp.expm1(-tail * (mp.log1p(b) - mp.log1p(a)))
    if b == INF:
        return tail * scale**k * mp.betainc(q, p, 0, 1 / (1 + a)) if q > 0 else INF
    return tail * scale**k * mp.betainc(p, q, a / (1 + a), b / (1 + b))


def _generalized_pareto(d, k, a, b):
    shape = d.shape or mp.mpf("1e-45")
    with mp.workdps(200):
        a, b = (max(1 + shape * max(x - d.location, 0) / d.scale, 0) for x in (a, b))
        if b == INF and k * shape >= 1:
            return INF
        step = d.scale / shape
        return _moved(lambda j: _power(j - 1 / shape, a, b) / shape, k, d.location - step, step)


def _inverse_gaussian(d, k, a, b):
    def beyond(x, side):
        """E[X^k] over the tail on one side of x."""
        if x in (0, INF):
            return [1, d.mean, d.mean**2 + d.mean**3 / d.shape][k] * ((x == 0) == (side > 0))
        root = mp.sqrt(d.shape / x)
        z = root * (x / d.mean - 1)
        first, second = mp.ncdf(-side * z), side * mp.exp(2 * d.shape / d.mean) * mp.ncdf(-z - 2 * root)
        zeroth, once = first - second, d.mean * (first + second)
        twice = d.mean**2 * (zeroth + once / d.shape + 2 * side * mp.npdf(z) / root)
        return [zeroth, once, twice][k]

    return beyond(a, 1) - beyond(b, 1) if a > d.mean else beyond(b, -1) - beyond(a, -1)


def _beta(p, q, low, high, k, a, b):
    """Each tail is a series of positive terms, taken from the end that makes it converge quickly."""
    width = high - low

    def tail(p, q, u):
        return u**p * (1 - u) ** q / p * mp.hyp2f1(p + q, 1, p + 1, u, maxterms=10**6)

    def standard(j):
        u, v = (min(max((x - low) / width, mp.zero), mp.one) for x in (a, b))
        middle = (p + j) / (p + j + q)
        below = tail(p + j, q, min(v, middle)) - tail(p + j, q, u) if u < middle else 0
        above = tail(q, p + j, 1 - max(u, middle)) - tail(q, p + j, 1 - v) if v > middle else 0
        return (below + above) / mp.beta(p, q)

    return _moved(standard, k, low, width)


def _uniform(low, high, k, a, b):
    return _power(k + 1, *(min(max(x, low), high) for x in (a, b))) / (high - low)


def _g_and_h(d, k, a, b):
    g = d.g or mp.mpf("1e-40")

    def score(x):
        y = (x - d.location) / d.scale
        if abs(x) == INF or y == 0:
            return y
        if d.h == 0:
            return mp.log1p(g * y) / g if g * y > -1 else mp.sign(y) * INF

        def excess(log_size):
            z = mp.sign(y) * mp.exp(log_size)
            return mp.log(mp.expm1(g * z) / (g * y)) + d.h * z * z / 2

        low, high = -400, 10
        for _ in range(20):
            low, high = ((low + high) / 2, high) if excess((low + high) / 2) < 0 else (low, (low + high) / 2)
        return mp.sign(y) * mp.exp(mp.findroot(excess, (low, high), verify=False))

    def standard(j):
        """(exp(g z) - 1)^j is a sum of exponentials, each of which makes a normal integral."""
        root = mp.sqrt(1 - j * d.h)
        shifts = [i * g / root for i in range(j + 1)]
        terms = [mp.exp(s * s / 2) * _normal(root * start - s, root * end - s) for s in shifts]
        return sum(mp.binomial(j, i) * (-1) ** (j - i) * term for i, term in enumerate(terms)) / (root * g**j)

    if k * d.h >= 1:
        assert INF in (-a, b)
        return INF
    with mp.workdps(mp.dps + (0 if d.g else 90)):
        start, end = score(a), score(b)
        return _moved(standard, k, d.location, d.scale)


def _plain(d, k, a, b):
    held = vars(d)
    if d.family == "normal":
        a, b = (a - d.mean) / d.sd, (b - d.mean) / d.sd
        edge = [0 if abs(z) == INF else z * mp.npdf(z) for z in (a, b)]
        standard = [_normal(a, b), mp.npdf(a) - mp.npdf(b), _normal(a, b) + edge[0] - edge[1]]
        return _moved(standard.__getitem__, k, d.mean, d.sd)
    if d.family == "generalized_pareto":
        return _generalized_pareto(d, k, a, b)
    match d.family:
        case "uniform":
            return _uniform(d.low, d.high, k, a, b)
        case "beta":
            return _beta(d.alpha, d.beta, d.low, d.high, k, a, b)
        case "pert":
            alpha = 1 + 4 * (d.mode - d.low) / (d.high - d.low)
            return _beta(alpha, 6 - alpha, d.low, d.high, k, a, b)
        case "histogram":
            bins = zip(d.probabilities, d.edges[:-1], d.edges[1:], strict=True)
            return sum(p * _uniform(low, high, k, a, b) for p, low, high in bins) / sum(d.probabilities)
        case "g_and_h":
            return _g_and_h(d, k, a, b)
    a, b = max(a, mp.zero), max(b, mp.zero)
    if b == 0:
        return mp.zero
    match d.family:
        case "lognormal":
            mu = d.mu if "mu" in held else mp.log(d.mean) - d.sigma**2 / 2
            scores = ((mp.log(x) - mu) / d.sigma - k * d.sigma for x in (a, b))
            return mp.exp(k * mu + (k * d.sigma) ** 2 / 2) * _normal(*scores)
        case "gamma":
            scale = d.scale if "scale" in held else d.mean / d.shape
            return scale**k * _gamma(d.shape + k, a / scale, b / scale) / mp.gamma(d.shape)
        case "gamma_mixture":
            parts = zip(d.weights, d.means / d.shapes, d.shapes, strict=True)
            terms = (w * s**k * _gamma(shape + k, a / s, b / s) / mp.gamma(shape) for w, s, shape in parts)
            return sum(terms) / sum(d.weights)
        case "exponential":
            return d.mean**k * _gamma(1 + k, a / d.mean, b / d.mean)
        case "weibull":
            return d.scale**k * _gamma(1 + k / d.shape, (a / d.scale) ** d.shape, (b / d.scale) ** d.shape)
        case "pareto":
            return d.shape * d.scale**k * _power(k - d.shape, max(a / d.scale, 1), max(b / d.scale, 1))
        case "burr" | "loglogistic":
            return _burr(d.shape, d.tail_shape, d.scale, k, a, b)
        case "inverse_gaussian":
            return _inverse_gaussian(d, k, a, b)


def moment(d, k, a=-INF, b=INF, atoms=True):
    """E[X^k; a < X <= b] for a severity, with or without its atoms."""
    a, b = mp.mpf(a), mp.mpf(b)
    if a >= b:
        return mp.zero

    def given(base, lower, upper):
        return moment(base, k, max(a, lower), min(b, upper), atoms) / moment(base, 0, lower, upper)

    def moved(shift, a, b):
        if moment(d.base, k, a, b, atoms) == INF:
            return INF
        return _moved(lambda j: moment(d.base, j, a, b, atoms), k, shift)

    def mixed(weights, terms):
        return sum(w * term for w, term in zip(weights, terms, strict=True) if w) / sum(weights)

    match d.family:
        case "discrete" | "empirical":
            weights = vars(d).get("probabilities", [mp.one] * len(d.values))
            return mixed(weights, [x**k * (atoms and a < x <= b) for x in d.values])
        case "mixture":
            return mixed(d.weights, [moment(c, k, a, b, atoms) for c in d.components])
        case "truncated":
            return given(d.base, vars(d).get("lower", -INF), vars(d).get("upper", INF))
        case "shifted":
            return moved(d.shift, a - d.shift, b - d.shift)
        case "spliced":
            parts = given(d.body, -INF, d.threshold), given(d.tail, d.threshold, INF)
            return mixed([1 - d.tail_probability, d.tail_probability], parts)
        case "layer":
            start, limit = d.deductible, vars(d).get("limit", INF)
            result = moved(-start, start + max(a, 0), start + min(b, limit))
            if atoms and k == 0 and a < 0 <= b:
                result += moment(d.base, 0, b=start)
            if atoms and a < limit <= b and limit < INF:
                result += limit**k * moment(d.base, 0, start + limit)
            return result
    return _plain(d, k, a, b)


def severity_mean(d):
    return moment(d, 1)


def severity_variance(d):
    return INF if moment(d, 2) == INF else moment(d, 2) - moment(d, 1) ** 2


def stop_loss(d, x):
    return moment(d, 1, x) - x * moment(d, 0, x)


def density(d, x):
    """The probability of x if it has one, else the density just below it."""
    step = (abs(mp.mpf(x)) or 1) * mp.mpf("1e-22")
    smooth = moment(d, 0, x - step, x, atoms=False)
    atom = moment(d, 0, x - step, x) - smooth
    return atom if atom > smooth else smooth / step


def probability(d, n):
    """P(N = n) for a frequency."""
    match d.family:
        case "poisson" | "negative_binomial":
            if not vars(d).get("dispersion"):
                return mp.exp(-d.mean) * d.mean**n / mp.factorial(n)
            size, odds = 1 / d.dispersion, d.dispersion * d.mean
            return mp.binomial(n + size - 1, n) * odds**n / (1 + odds) ** (n + size)
        case "binomial":
            rest = max(d.trials - n, 0)
            return mp.binomial(d.trials, n) * d.probability**n * (1 - d.probability) ** rest
        case "fixed":
            return mp.mpf(n == d.count)
        case "table":
            return d.probabilities[n] / sum(d.probabilities) if n < len(d.probabilities) else mp.zero
        case "zero_modified":
            boost = (1 - d.zero_probability) / (1 - probability(d.base, 0))
            return boost * probability(d.base, n) if n else d.zero_probability


def generating_function(d, z):
    """E[z^N], which is infinite where the series diverges."""
    match d.family:
        case "poisson" | "negative_binomial":
            if not vars(d).get("dispersion"):
                return mp.exp(d.mean * (z - 1))
            odds = d.dispersion * d.mean
            return INF if odds * (abs(z) - 1) >= 1 else (1 - odds * (z - 1)) ** (-1 / d.dispersion)
        case "binomial":
            return (1 - d.probability + d.probability * z) ** d.trials
        case "fixed":
            return z**d.count
        case "table":
            return sum(p * z**n for n, p in enumerate(d.probabilities)) / sum(d.probabilities)
        case "zero_modified":
            with mp.workdps(200):
                zero = probability(d.base, 0)
                positive = (generating_function(d.base, z) - zero) / (1 - zero)
                return d.zero_probability + (1 - d.zero_probability) * positive


def count_moments(d):
    """The mean and the variance of a frequency."""
    _, mean, half = mp.taylor(lambda t: mp.log(generating_function(d, mp.exp(t))), 0, 2, chop=False)
    return mean, 2 * half
