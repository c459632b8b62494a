"""What a reviewer should do about each kind of warning."""

from app.problems import Notice

_READING = "Check that this is what the file meant. If it is not, read the file again with the option that settles it."
_ADVICE = {
    "rows_ignored": "Check that these rows are meant to carry no experience. If not, correct them and fit again.",
    "variance_truncated": "Before you price everyone alike at this level, compare with `method: reml`, or add periods.",
    "covariance_repaired": "The premiums rest on the nearest valid matrix. Compare them with those of `method: reml`, "
    "or of a model with fewer terms.",
    "boundary_estimate": "This is an ordinary result, but standard errors near a boundary are rough. "
    "See whether a simpler model predicts as well.",
    "not_converged": "Do not price from this fit. Try another method or fewer terms, and look for extreme values.",
    "not_identified": "The data cannot tell these quantities apart, so read nothing into their separate values. "
    "Simplify the model, or give one of them as known.",
    "baseline_better": "No model earned its complexity on these periods. Hold out more periods before relying on one.",
    "candidate_failed": "The ranking is among the other candidates. Why this one failed stands below it.",
    "groups_failed": "Correct their data, or reserve for them separately.",
    "mixed_column": "Correct the cell if the column is meant to hold numbers or dates.",
    "totals_kept": "A total that is fitted as data counts its amounts twice. Look at these rows before you go on.",
    "block_skipped": "Check that nothing beneath the table was meant to be part of it.",
    **dict.fromkeys(("numbers_inferred", "dates_inferred", "dashes_as_zeros", "labels_repeated"), _READING),
    **dict.fromkeys(("totals_dropped", "sheet_chosen", "no_header"), _READING),
}


def advice(notice: Notice) -> str:
    """Return what to do, or nothing for a warning whose own message says it."""
    return _ADVICE.get(notice.code, "")
