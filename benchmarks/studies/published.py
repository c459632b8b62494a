"""The mean squared errors that the papers print, and the studies that they belong to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

MA = {"errors": {"structure": "ma", "correlation": 0.4}}
EXCHANGEABLE = {"errors": {"structure": "exchangeable", "correlation": 0.4}}
LOGNORMAL = {"distribution": "lognormal"}
SYMBOLS = {
    "βᵢ₁": "coefficients[0]",
    "βᵢ₂": "coefficients[1]",
    "z₁₁": "credibility_matrix[0,0]",
    "φ₁₁": "between_covariance[0,0]",
    "φ₁₂": "between_covariance[0,1]",
    "φ₂₂": "between_covariance[1,1]",
    "φ₃₃": "between_covariance[2,2]",
    "σ²": "within_variance",
    "β": "collective_mean",
    "zᵢⱼ": "credibility",
    "b₁": "factor_variances[0]",
    "b₂": "factor_variances[1]",
    "a": "interaction_variance",
}


@dataclass(frozen=True)
class Published:
    title: str
    request: Mapping[str, Any]
    methods: Sequence[str]  # the table's columns, under Credence's names
    errors: Mapping[str, Sequence[float]]  # by symbol


_GEE = ("gee", "gee-ma", "hachemeister-m", "hachemeister-unrepaired")
_MIXED = ("ml", "ml-ma", "hachemeister-unrepaired")
_CROSSED = ("ml", "ml-exchangeable", "dannenburg")
_TREND, _TWO, _THREE, _GRID = ({"study": s} for s in ("trend", "two-covariates", "three-covariates", "crossed"))

GEE_PAPER = [
    Published(
        "Table 1: linear trend, independent errors",
        _TREND,
        _GEE,
        {
            "βᵢ₁": (28.5, 33.0, 34.1, 34.6),
            "βᵢ₂": (0.616, 0.639, 0.696, 0.725),
            "z₁₁": (9.23e-4, 9.40e-4, 1.43e-3, 2.55e-3),
            "φ₁₁": (3.77e7, 3.94e7, 4.02e7, 8.63e7),
            "φ₁₂": (7.25e5, 6.75e5, 8.71e5, 1.31e6),
            "φ₂₂": (6.24e4, 5.83e4, 6.95e4, 1.46e5),
            "σ²": (2.67e8, 2.94e8, 3.06e8, 3.06e8),
        },
    ),
    Published(
        "Table 2: linear trend, MA(1) errors",
        _TREND | MA,
        _GEE,
        {
            "βᵢ₁": (52.1, 55.7, 56.1, 56.4),
            "βᵢ₂": (0.983, 0.963, 0.911, 0.915),
            "z₁₁": (8.04e-4, 2.15e-3, 9.82e-4, 1.34e-3),
            "φ₁₁": (3.54e7, 4.83e7, 5.94e7, 1.25e8),
            "φ₁₂": (7.47e5, 7.71e5, 8.02e5, 1.07e6),
            "φ₂₂": (5.83e4, 5.91e4, 9.16e4, 1.48e5),
            "σ²": (3.81e8, 3.94e8, 4.16e8, 4.16e8),
        },
    ),
    Published(
        "Table 3: two covariates, independent errors",
        _TWO,
        _GEE,
        {
            "βᵢ₁": (0.380, 0.387, 493, 523),
            "βᵢ₂": (0.0279, 0.0286, 13.0, 16.1),
            "z₁₁": (7.27e-4, 7.67e-4, 97.3, 165),
            "φ₁₁": (7.15, 7.22, 26.5, 41.7),
            "φ₁₂": (4.00, 3.89, 11.6, 19.3),
            "φ₂₂": (7.05, 7.18, 8.32, 12.5),
            "σ²": (6.74, 7.93, 6.72, 6.72),
        },
    ),
    Published(
        "Table 4: two covariates, MA(1) errors",
        _TWO | MA,
        _GEE,
        {
            "βᵢ₁": (0.384, 0.322, 9.51, 9.89),
            "βᵢ₂": (0.0262, 0.0194, 0.591, 0.618),
            "z₁₁": (7.16e-4, 5.54e-4, 6.13, 8.90),
            "φ₁₁": (6.42, 6.44, 20.8, 41.4),
            "φ₁₂": (4.16, 4.19, 8.31, 17.2),
            "φ₂₂": (6.94, 7.02, 8.14, 11.5),
            "σ²": (14.3, 8.48, 14.5, 14.5),
        },
    ),
    Published(
        "Table 5: three covariates, independent errors",
        _THREE,
        _GEE,
        {
            "βᵢ₁": (1.58, 1.71, 137, 165),
            "βᵢ₂": (0.0575, 0.0604, 6.16, 6.46),
            "z₁₁": (2.85e-3, 4.61e-3, 19.7, 33.6),
            "φ₁₁": (10.1, 10.2, 42, 89.2),
            "φ₂₂": (6.96, 7.06, 7.24, 11.6),
            "φ₃₃": (6.19, 6.25, 9.81, 18.4),
            "σ²": (9.69, 27.1, 9.78, 9.78),
        },
    ),
    Published(
        "Table 6: three covariates, MA(1) errors",
        _THREE | MA,
        _GEE,
        {
            "βᵢ₁": (1.40, 1.32, 895, 927),
            "βᵢ₂": (0.0650, 0.0627, 20.6, 23.7),
            "z₁₁": (5.05e-3, 3.61e-3, 21.6, 41.6),
            "φ₁₁": (9.33, 9.00, 43.6, 97.4),
            "φ₂₂": (6.93, 7.13, 8.11, 13.9),
            "φ₃₃": (6.15, 6.25, 9.44, 19.2),
            "σ²": (34.0, 19.2, 34.0, 34.0),
        },
    ),
]

MIXED_MODEL_REGRESSION = [
    Published(
        "Table 1: normal, independent errors",
        _TWO,
        _MIXED,
        {
            "βᵢ₁": (0.470, 0.482, 4.26e4),
            "βᵢ₂": (0.0534, 0.0546, 605),
            "z₁₁": (1.16e-3, 1.17e-3, 3930),
            "φ₁₁": (7.85, 7.84, 88.4),
            "φ₁₂": (3.84, 3.83, 37.5),
            "φ₂₂": (6.44, 6.43, 13.0),
            "σ²": (6.37, 8.37, 6.40),
        },
    ),
    Published(
        "Table 2: normal, MA(1) errors",
        _TWO | MA,
        _MIXED,
        {
            "βᵢ₁": (0.472, 0.425, 218),
            "βᵢ₂": (0.0445, 0.0355, 42.2),
            "z₁₁": (1.40e-3, 1.00e-3, 7.35),
            "φ₁₁": (7.66, 7.55, 84.3),
            "φ₁₂": (3.93, 3.94, 37.0),
            "φ₂₂": (6.39, 6.38, 12.9),
            "σ²": (11.9, 9.71, 11.9),
        },
    ),
    Published(
        "Table 3: lognormal, independent errors",
        _TWO | LOGNORMAL,
        _MIXED,
        {
            "βᵢ₁": (0.312, 0.319, 1960),
            "βᵢ₂": (0.0301, 0.0307, 51.1),
            "z₁₁": (6.30e-4, 7.04e-4, 260),
            "φ₁₁": (7.29, 7.29, 40.8),
            "φ₁₂": (3.75, 3.74, 21.7),
            "φ₂₂": (6.27, 6.26, 13.7),
            "σ²": (7.11, 8.74, 7.06),
        },
    ),
    Published(
        "Table 4: lognormal, MA(1) errors",
        _TWO | LOGNORMAL | MA,
        _MIXED,
        {
            "βᵢ₁": (0.347, 0.312, 18.8),
            "βᵢ₂": (0.0290, 0.0251, 0.770),
            "z₁₁": (6.64e-4, 6.12e-4, 2.00),
            "φ₁₁": (7.57, 7.60, 39.2),
            "φ₁₂": (3.95, 4.04, 22.0),
            "φ₂₂": (6.27, 6.37, 13.7),
            "σ²": (12.5, 8.89, 12.4),
        },
    ),
]

MIXED_MODEL_CROSSED = [
    Published(
        "Table 5: normal, independent errors",
        _GRID,
        _CROSSED,
        {
            "β": (15.5, 15.5, 23.0),
            "zᵢⱼ": (1.13e-3, 1.30e-3, 75.1),
            "b₁": (1830, 1820, 2100),
            "b₂": (1070, 1070, 2710),
            "a": (0.825, 0.979, 418),
            "σ²": (88.0, 89.7, 90.3),
        },
    ),
    Published(
        "Table 6: normal, exchangeable errors",
        _GRID | EXCHANGEABLE,
        _CROSSED,
        {
            "β": (17.5, 17.6, 23.4),
            "zᵢⱼ": (2.25e-2, 4.49e-3, 4.57),
            "b₁": (1750, 1740, 2000),
            "b₂": (916, 921, 2470),
            "a": (13.2, 1.05, 472),
            "σ²": (5130, 5480, 5480),
        },
    ),
    Published(
        "Table 7: lognormal, independent errors",
        _GRID | LOGNORMAL,
        _CROSSED,
        {
            "β": (15.7, 15.7, 24.1),
            "zᵢⱼ": (9.93e-4, 1.24e-3, 17.4),
            "b₁": (1850, 1850, 2070),
            "b₂": (996, 996, 2890),
            "a": (0.661, 0.795, 392),
            "σ²": (173, 167, 167),
        },
    ),
    Published(
        "Table 8: lognormal, exchangeable errors",
        _GRID | LOGNORMAL | EXCHANGEABLE,
        _CROSSED,
        {
            "β": (17.0, 17.0, 24.5),
            "zᵢⱼ": (5.26e-2, 6.78e-3, 1960),
            "b₁": (1690, 1660, 1900),
            "b₂": (1010, 1010, 2990),
            "a": (122, 1.51, 540),
            "σ²": (5840, 6090, 6090),
        },
    ),
]

# Zhou (2011), Table 4.1: the upper end of each range of SSE ratios, and the share of 200 replicates in it.
THESIS_RANGES = ((0.90, 0.07), (0.98, 0.065), (1.02, 0.265), (1.10, 0.465), (float("inf"), 0.135))
