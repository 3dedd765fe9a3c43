"""Families of three to five parameters, by the density and the CDF that their papers print."""

from typing import Any

from typed import Typed


def _sine_weibull_cdf(xp: Any, x: Any, a: Any, b: Any, c: Any) -> Any:
    return xp.sin(xp.pi / 2 * (1 - xp.exp(-((x / b) ** a))) ** c)


def _sine_weibull_pdf(xp: Any, x: Any, a: Any, b: Any, c: Any) -> Any:
    G, g = 1 - xp.exp(-((x / b) ** a)), a / b * (x / b) ** (a - 1) * xp.exp(-((x / b) ** a))
    return xp.pi / 2 * c * g * G ** (c - 1) * xp.cos(xp.pi / 2 * G**c)


def _chen_cdf(xp: Any, x: Any, a: Any, b: Any, c: Any) -> Any:
    S = xp.exp(a * (1 - xp.exp(x**b)))
    return (1 - S) / (1 - (1 - c) * S)


def _chen_pdf(xp: Any, x: Any, a: Any, b: Any, c: Any) -> Any:
    S = xp.exp(a * (1 - xp.exp(x**b)))
    return c * a * b * x ** (b - 1) * xp.exp(x**b) * S / (1 - (1 - c) * S) ** 2


def _loglogistic_cdf(xp: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return 1 - (1 - ((x / d) ** c / (1 + (x / d) ** c)) ** a) ** b


def _loglogistic_pdf(xp: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    G = (x / d) ** c / (1 + (x / d) ** c)
    return a * b * c / x * G**a * (1 - G) * (1 - G**a) ** (b - 1)


def _haghighi_cdf(xp: Any, x: Any, a: Any, b: Any, r: Any) -> Any:
    return (1 - xp.exp(1 - (1 + r * x) ** a)) ** b


def _haghighi_pdf(xp: Any, x: Any, a: Any, b: Any, r: Any) -> Any:
    S = xp.exp(1 - (1 + r * x) ** a)
    return a * b * r * (1 + r * x) ** (a - 1) * S / (1 - S) ** (1 - b)


def _lomax_cdf(xp: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return 1 - xp.exp(-a * ((1 + x / d) ** c - 1) ** b)


def _lomax_pdf(xp: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    z = 1 + x / d
    return a * b * c / d * z ** (b * c - 1) * (1 - z**-c) ** (b - 1) * xp.exp(-a * (z**c - 1) ** b)


def _modified_cdf(xp: Any, x: Any, a: Any, b: Any, c: Any, g: Any, r: Any) -> Any:
    return 1 - (1 - (1 - xp.exp(-c * x**g * xp.exp(r * x))) ** a) ** b


def _modified_pdf(xp: Any, x: Any, a: Any, b: Any, c: Any, g: Any, r: Any) -> Any:
    H = c * x**g * xp.exp(r * x)
    G, density = 1 - xp.exp(-H), c * x ** (g - 1) * (g + r * x) * xp.exp(r * x - H)
    return a * b * density * G ** (a - 1) * (1 - G**a) ** (b - 1)


PRINTED = {
    "Sine exponentiated Weibull": Typed(
        {"a": 1.5, "b": 1.0, "c": 0.8}, _sine_weibull_pdf, _sine_weibull_cdf
    ),
    "Marshall–Olkin Chen": Typed({"a": 0.5, "b": 0.7, "c": 2.0}, _chen_pdf, _chen_cdf),
    "Kumaraswamy log-logistic": Typed(
        {"a": 0.7, "b": 1.5, "c": 3.0, "d": 1.0}, _loglogistic_pdf, _loglogistic_cdf
    ),
    # Lemonte (2013)
    "Exponentiated Nadarajah–Haghighi": Typed(
        {"a": 0.7, "b": 1.5, "r": 2.0}, _haghighi_pdf, _haghighi_cdf
    ),
    # Tahir, Cordeiro, Mansoor and Zubair (2015)
    "Weibull–Lomax": Typed({"a": 0.5, "b": 1.5, "c": 0.8, "d": 0.5}, _lomax_pdf, _lomax_cdf),
    # Cordeiro, Ortega and Silva (2014)
    "Kumaraswamy modified Weibull": Typed(
        {"a": 1.5, "b": 0.8, "c": 0.5, "g": 0.6, "r": 0.5}, _modified_pdf, _modified_cdf
    ),
}
