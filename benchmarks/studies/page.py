"""The tables of the page, and the findings that it has to show."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from benchmarks.studies import published
from benchmarks.studies.layouts import LAYOUTS, interaction_errors
from benchmarks.studies.published import SYMBOLS, Published
from benchmarks.studies.runs import Runs

_TWO, _CROSSED = {"study": "two-covariates"}, {"study": "crossed"}
_DIFFERENT = 3 * math.sqrt(2)  # Monte Carlo errors: three of a difference, if the paper's error is like ours


def findings(runs: Runs) -> list[tuple[str, str, str, bool]]:
    """Return each claim, the paper's figure, ours, and whether the claim holds."""
    found = []
    for method, papers in (("gee", (7.15, 4.00)), ("ml", (7.85, 3.84))):
        for symbol, near, paper in zip(("φ₁₁", "φ₁₂"), (7, 4), papers, strict=True):
            row = runs.score(_TWO, method, SYMBOLS[symbol])
            claim = f"Two covariates: `{method}` has a mean squared error near {near} for {symbol}"
            found.append((claim, f"{paper:.2f}", _mse(row), abs(row["mse"] / near - 1) < 0.2))
        share = runs.method(_TWO, method)["inadmissible_share"]
        found.append((f"Two covariates: `{method}` is never inadmissible", "0%", f"{share:.0%}", share == 0))
    share = runs.method(_TWO, "hachemeister")["inadmissible_share"]
    found.append(("Two covariates: `hachemeister` often is", "15%", _share(share, runs), share > 0.1))
    scores = runs.tables(_CROSSED, ["dannenburg", "ml"])["scores"]
    row = next(row for row in scores if (row["method"], row["parameter"]) == ("ml", "interaction_variance"))
    ours = f"{row['relative_efficiency']:.0f} ± {row['efficiency_monte_carlo_error']:.0f}"
    claim = "Crossed: `ml` beats `dannenburg` on the interaction variance by a factor of at least 100"
    return [*found, (claim, "507", ours, row["relative_efficiency"] >= 100)]


def render(runs: Runs) -> str:
    rows = [(claim, paper, ours, "yes" if holds else "**no**") for claim, paper, ours, holds in findings(runs)]
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        replicates=runs.replicates,
        seed=runs.seed,
        findings=_markdown(("Claim", "Paper", "Credence", "Holds"), rows),
        gee_paper=_beside(runs, published.GEE_PAPER),
        mixed_regression=_beside(runs, published.MIXED_MODEL_REGRESSION),
        mixed_crossed=_beside(runs, published.MIXED_MODEL_CROSSED),
        repair=_repair(runs),
        negative_variances=_share(_negative_share(runs), runs),
        layouts=_layouts(runs),
        thesis=_thesis(runs),
        thesis_ranges=_thesis_ranges(runs),
    )


def _beside(runs: Runs, tables: Sequence[Published]) -> str:
    sections = []
    for table in tables:
        rows = []
        for symbol, figures in table.errors.items():
            scores = (runs.score(table.request, method, SYMBOLS[symbol]) for method in table.methods)
            rows.append((symbol, *map(_against, scores, figures)))
        methods = [runs.method(table.request, method) for method in table.methods]
        rows.append(("inadmissible", *(_share(row["inadmissible_share"], runs) for row in methods)))
        for name in ("failed", "not_converged"):
            if any(row[f"{name}_share"] for row in methods):
                rows.append((name.replace("_", " "), *(_share(row[f"{name}_share"], runs) for row in methods)))
        sections.append(f"### {table.title}\n\n{_markdown(('', *(f'`{m}`' for m in table.methods)), rows)}")
    return "\n\n".join(sections)


def _repair(runs: Runs) -> str:
    methods = ("hachemeister-unrepaired", "hachemeister", "hachemeister-m", "ml")
    rows = [
        (study, *(_mse(runs.score({"study": study}, method, "coefficients[0]")) for method in methods))
        for study in ("trend", "two-covariates", "three-covariates")
    ]
    return _markdown(("Error of βᵢ₁", *(f"`{method}`" for method in methods)), rows)


def _negative_share(runs: Runs) -> float:
    rows = runs.tables({"study": "three-covariates"}, ["hachemeister"])["estimates"]
    variances = {SYMBOLS[symbol] for symbol in ("φ₁₁", "φ₂₂", "φ₃₃")}
    negative = {row["replicate"] for row in rows if row["parameter"] in variances and row["estimate"] < 0}
    return len(negative) / len({row["replicate"] for row in rows})


def _layouts(runs: Runs) -> str:
    rows = []
    for columns in (8, 6, 5, 4, 3):
        errors = interaction_errors(columns, runs.replicates, runs.seed)
        rows.append((str(columns), *(_number(value) for value in np.quantile(errors, [0.5, 0, 1]))))
    return _markdown(
        ("Columns open to the heavy cells", f"Median error of {LAYOUTS} layouts", "Least", "Greatest"), rows
    )


def _ratios(runs: Runs, link: str, distribution: str) -> dict[str, np.ndarray]:
    rows = runs.tables({"study": "glm-credibility", "link": link, "distribution": distribution})["ratios"]
    return {name: np.array([row[name] for row in rows]) for name in rows[0] if name != "replicate"}


def _thesis(runs: Runs) -> str:
    rows = [
        (link, law, *(_estimate(c.mean(), c.std(ddof=1) / len(c) ** 0.5) for c in _ratios(runs, link, law).values()))
        for link in ("log", "identity", "inverse")
        for law in ("normal", "poisson")
    ]
    ratios = ("In sample", "Fresh observations", "Fresh, independent matrix")
    return _markdown(("Link", "Errors", *ratios, "Cp − p, GLM", "Cp − p, credibility"), rows)


def _thesis_ranges(runs: Runs) -> str:
    ratios, rows, low = list(_ratios(runs, "log", "normal").values())[:3], [], 0.0
    for high, share in published.THESIS_RANGES:
        name = (
            f"under {high:.0%}"
            if not low
            else f"{low:.0%} and over"
            if high == math.inf
            else f"{low:.0%} to {high:.0%}"
        )
        rows.append((name, f"{share:.1%}", *(_share(((low <= c) & (c < high)).mean(), runs) for c in ratios)))
        low = high
    return _markdown(("SSE ratio", "Table 4.1", "In sample", "Fresh observations", "Fresh, independent matrix"), rows)


def _against(row: dict[str, Any], paper: float) -> str:
    differs = abs(row["mse"] - paper) > _DIFFERENT * row["monte_carlo_error"]
    return f"{_mse(row)} ({_number(paper)}){' †' * differs}"


def _mse(row: dict[str, Any]) -> str:
    return _estimate(row["mse"], row["monte_carlo_error"])


def _estimate(value: float, error: float) -> str:
    return f"{_number(value)} ± {_number(error, 2)}"


def _number(value: float, digits: int = 3) -> str:
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if not -4 <= int(exponent) < 4:
        return f"{mantissa}e{int(exponent)}"
    return f"{float(f'{mantissa}e{exponent}'):.{max(digits - 1 - int(exponent), 0)}f}"


def _share(share: float, runs: Runs) -> str:
    error = math.sqrt(share * (1 - share) / runs.replicates)
    return f"{share:.1%} ± {100 * error:.1f}" if error else f"{share:.0%}"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
