"""The exceptions, and the words for each way in which a kernel can refuse."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from types import FrameType

from numpy.linalg import LinAlgError

Names = tuple[str, ...] | None

NO_ZERO_VARIANCE = "SRIFilter cannot hold a zero variance, as SRCFilter and UDFilter can"
FINITE_UNLESS_MISSING = "it must be finite, or NaN for an observation that is missing"
NO_INFINITE_VARIANCE = "only SRIFilter can hold an infinite variance"


class NotPositiveDefiniteError(LinAlgError):
    """A matrix is not positive definite, or would not be after a downdate."""

    __module__ = "sqrtfilt"


class RankDeficientError(LinAlgError):
    """The answer depends on parameters that are not determined.

    Attributes
    ----------
    parameters : list
        Those parameters: their names if they have any, and otherwise their indices.
    """

    __module__ = "sqrtfilt"

    def __init__(self, message: str = "", parameters: Sequence[int | str] = ()) -> None:
        super().__init__(message)
        self.parameters = list(parameters)


class AccuracyWarning(UserWarning):
    """More than half the digits of a result are lost."""

    __module__ = "sqrtfilt"


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def parameter(index: int, names: Names) -> int | str:
    return index if names is None else names[index]


def indefinite(argument: str, index: int | str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"{argument} is not positive definite: its row {index!r} leaves a pivot that is negative, "
        "or zero to within rounding"
    )


def indefinite_covariance(argument: str, index: int) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"{argument} is not positive definite or semidefinite: its row {index} is more correlated "
        "with the others than a covariance can be"
    )


def contradiction(row: int) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"y[{row}] is exact, but contradicts what is already known exactly; give it a variance in R"
    )


def contradicting_value(
    parameter: int | str, value: float, known: float
) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"values gives {value} for parameter {parameter!r}, but with the other values it is known "
        f"exactly to be {known}"
    )


def indefinite_insert(index: int) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"with this column at index {index}, A would not be positive definite or semidefinite; "
        f"column[{index}] is the new diagonal entry, and is too small for the others"
    )


def exact_downdate(row: int) -> ValueError:
    return ValueError(
        f"R makes observation {row} exact, and an exact observation cannot be taken back out"
    )


def exact_prediction(parameter: int | str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"parameter {parameter!r} would be known exactly, given the later ones, to within "
        "rounding: F is singular, or shrinks its variance away, where Q adds no noise. "
        + NO_ZERO_VARIANCE
    )


def prediction_overflow(information: bool, itemsize: int) -> ValueError:
    error = overflow("the new state or its factor", itemsize)
    if information:
        return ValueError(f"{error}. If a variance has decayed away: {NO_ZERO_VARIANCE}")
    return error


def asymmetric(argument: str, i: int, j: int) -> ValueError:
    return ValueError(
        f"{argument} is not symmetric: entries [{i}, {j}] and [{j}, {i}] differ by more than "
        "rounding; pass both triangles of the matrix"
    )


def asymmetric_matrix(place: str) -> ValueError:
    return ValueError(f"{place} must be symmetric, but differs from its transpose")


def indefinite_matrix(place: str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"{place} is not positive semidefinite")


def zero_pivot(index: int) -> RankDeficientError:
    return RankDeficientError(f"r is singular: its diagonal entry {index} is zero", [index])


def overflow(result: str, itemsize: int) -> ValueError:
    advice = "rescale the problem" + (" or use float64" if itemsize == 4 else "")
    return ValueError(f"{result} is too large for float{8 * itemsize}; {advice}")


def undetermined(parameters: Sequence[int | str]) -> RankDeficientError:
    return RankDeficientError(
        f"the rows so far do not determine parameter{'s' * (len(parameters) > 1)} "
        f"{listing(parameters)}: each has a column that is zero or depends on earlier ones, "
        "to within rounding. Add rows or a firmer prior that bear on them, or leave them out",
        parameters,
    )


def singular_blocks(named: list[str], indices: list[int], squared: bool) -> RankDeficientError:
    more = f", and {len(indices) - len(named)} more" if len(indices) > len(named) else ""
    return RankDeficientError(
        f"the rows do not determine {', '.join(named)}{more}: each has a column that is zero or "
        "depends on those eliminated before it, to within rounding. Add rows or a prior, or solve "
        'with on_singular="drop"' + '. If it is only ill-conditioned, use method="qr"' * squared,
        indices,
    )


def empty_segments(segments: int, rows: int) -> RankDeficientError:
    return RankDeficientError(
        f"{rows:,} row{'s' * (rows != 1)} cannot determine {segments:,} segments that have no "
        "prior. `segment` counts from 0 in each group (see linear_spline for times). Give "
        'segment_variance or step_variance; or give n_segments, and solve with on_singular="drop"'
    )


def refused_downdate(row: int, column: int | None, names: Names) -> NotPositiveDefiniteError:
    """`column` is None where the trouble is in the residuals."""
    effect = (
        "make chi2 negative"
        if column is None
        else f"take all the information on parameter {parameter(column, names)!r}, or more"
    )
    return NotPositiveDefiniteError(
        f"cannot downdate: removing row {row} would {effect}, so the result is not positive "
        "definite. Remove only rows that were added, with the weight that they now have; "
        "after an AccuracyWarning, rebuild the factor"
    )


_MEMBER = ContextVar("member", default="")
_GATING = ContextVar("gating", default=False)


@contextlib.contextmanager
def naming_member(member: int, gating: bool = False) -> Iterator[None]:
    """Errors and warnings from here on are of one member of a batch. In `gating`, most observations
    are far off, and no estimate is kept."""
    tokens = _MEMBER.set(f"member {member}: "), _GATING.set(gating)
    try:
        yield
    except (ValueError, LinAlgError) as error:
        error.args = (f"member {member}: {error}",)
        raise
    finally:
        _MEMBER.reset(tokens[0])
        _GATING.reset(tokens[1])


def _warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sqrtfilt."):
        level, frame = level + 1, frame.f_back
    warnings.warn(_MEMBER.get() + message, AccuracyWarning, stacklevel=level)


def warn_of_lost_digits(row: int, column: int | None, names: Names) -> None:
    """`column` is None where the loss is in the residuals."""
    victim = "chi2" if column is None else f"parameter {parameter(column, names)!r}"
    _warn(
        f"after the downdate of row {row}, {victim} has lost more than half its digits; "
        "rebuild the factor from the rows that remain"
    )


def warn_of_stiff_residual(culprit: str) -> None:
    if _GATING.get():
        return
    _warn(
        f"{culprit} is so many standard deviations from its prediction that, with variances this "
        "unequal, the estimate may have lost more than half its digits; give it a variance that "
        "allows for its error"
    )


def warn_of_unlike_noise(heavy: int, light: int) -> None:
    _warn(
        f"R correlates observation {heavy} with observation {light}, which is far less "
        "precise, so the result may have lost more than half its digits; make their covariance zero"
    )


def warn_of_unmet_condition(row: int, misfit: float) -> None:
    _warn(f"y[{row}] differs by {misfit:.2g} from what the other conditions imply, and is not met")


def warn_of_unfitted_row(row: int) -> None:
    _warn(f"the fit does not hold y[{row}] with this weight, so its w means nothing")


def warn_of_foreign_row(row: int) -> None:
    _warn(
        f"the filter does not hold y[{row}] with this variance, so its w means nothing; "
        "call postfit after update and before predict, or use innovation for new observations"
    )


def warn_of_blurred_step(place: str) -> None:
    _warn(
        f"rounding errors have taken about half the digits of the result{place}, because the "
        "variances are very unequal, or the first observations barely tell the diffuse states "
        "apart; write a tiny variance as 0, or give those states a finite P0"
    )


def warn_of_underflowed_variance() -> None:
    _warn(
        "H is so large that a variance which has underflowed to zero could matter; rescale the "
        "parameter, or use an SRCFilter, which holds standard deviations"
    )


def warn_of_underflowed_input(argument: str) -> None:
    _warn(f"{argument} has an entry too small for float64, which counts as zero; rescale it")


def warn_of_stiff_errors(itemsize: int) -> None:
    _warn(
        "with variances this unequal, rounding errors have taken about half the digits of the "
        "factor or the estimate, and later steps may take more; make the vaguest variances smaller"
        + ", or use float64"
        * (itemsize == 4)
    )


def warn_of_magnified_errors(index: int, names: Names, label: object) -> None:
    _warn(
        f"from mark {label!r} back, smoothing may have lost more than half the digits of parameter "
        f"{parameter(index, names)!r}, which is a small difference of far less certain later ones. "
        "If a combination of the states decays with no process noise, or R is zero, add a little"
    )


def warn_of_nearly_singular() -> None:
    _warn(
        "A is so near to singular that the rounding errors of its updates may have cost more than "
        "half the digits; if its rows differ greatly in weight, use an SRIFilter"
    )


def warn_of_swamped_rows(parameters: Sequence[int | str]) -> None:
    _warn(
        f"the pivot of parameter {listing(parameters)} cannot be told from the rounding error of "
        "far heavier rows, and will count as zero; to keep such a filter, use save, pickle or copy"
    )


def warn_of_lost_variance() -> None:
    _warn("U D U' + c a a' is so near to singular that it has lost more than half its digits")


def warn_of_dependent_insert(index: int) -> None:
    _warn(
        f"the column inserted at index {index} depends on the others, or so nearly that the factor "
        "has lost more than half its digits; rebuild it from the rows, with that column in them"
    )


def warn_of_normal_equations(victim: str, *advice: str) -> None:
    remedies = ", ".join(['use method="qr"', *advice])
    _warn(f"normal equations have lost more than half the digits of {victim}; {remedies}")


def warn_of_lost_cancellation(victim: str) -> None:
    _warn(
        f"{victim} is a small difference of far less certain parameters, and may have lost more "
        "than half its digits; make the weights and variances less unequal"
    )


def warn_of_lost_pivot(squared: bool) -> None:
    _warn(
        "a global parameter that the rows determine has lost more than half its digits, and may "
        "have been dropped for that; " + 'use method="qr", and ' * squared + "if groups whose "
        "weights differ this much came in several calls of add, give them in one"
    )


def warn_of_many_updates(count: float, itemsize: int) -> None:
    _warn(
        f"after {count:,.0f} updates, float{8 * itemsize} can barely resolve another, and the "
        "factor is losing more than half its digits; use float64, or add many rows at a time"
    )


def warn_of_slight_steps(itemsize: int) -> None:
    _warn(
        f"the motion, noise, forgetting or observations are too slight for float{8 * itemsize} to "
        "resolve, and their rounding errors have added up to half the digits; "
        + "use float64, or " * (itemsize == 4)
        + "combine many steps into one"
    )


def at_step(step: int, series: int | None = None) -> str:
    return f" at step {step}" + ("" if series is None else f" of series {series}")


def contradiction_at(place: str, column: int) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"observation {column} of y{place} is exact, but contradicts what is already known "
        "exactly; give it a variance in R, or give the states some noise"
    )


def state_overflow(place: str, itemsize: int, backcasts: bool) -> ValueError:
    error = overflow(f"the state or its deviation{place}", itemsize)
    hint = ". If a diffuse state decays through a long gap at the start, leave those steps out"
    return ValueError(f"{error}{hint * backcasts}")


def driven_state(driven: int, driver: int, labels: list[object] | None, place: str) -> ValueError:
    first, second = (i if labels is None else repr(labels[i]) for i in (driven, driver))
    return ValueError(
        f"state {first} cannot start stationary, because F{place} drives it by state {second}, "
        "which does not; put both in stationary, or neither"
    )


def unstable_states(place: str) -> ValueError:
    return ValueError(
        f"the states in stationary are not stable: their block of F{place} has an eigenvalue of "
        "size 1 or more, or within 1e-12 of that; leave such states out, and give them P0=np.inf"
    )
