"""Eliminating the groups of one call, by the cheapest method that keeps their digits."""

from typing import Any

import numpy as np

from .._core import multigroup, stiff
from .._errors import empty_segments, overflow, warn_of_stiff_residual
from .._factors.packing import row_pivots
from .._inputs.arrays import as_count, reject
from .._inputs.labels import Indices
from .._inputs.limits import MOST_SEGMENTS, require_memory, require_order
from .ordering import arranged
from .part import HALF_DIGITS, Contribution, Part
from .priors import GivenPriors
from .rows import Rows, width

WIDE = 2.0**11  # a ratio of the rows' sizes whose square may cost half the digits
_PIVOTING = 1e6  # past this ratio of the rows' scales, reflectors choose their pivots
_MOST_EMPTY = 1_000_000  # segments with neither rows nor a prior; more are taken for a mistake


class Doubt(Exception):
    """Hasty work has met something that takes the sketch to judge."""


def _count_segments(rows: Rows, n_segments: object, groups: int) -> Indices:
    if rows.segment is None:
        if n_segments is not None and rows.segment_block is None:
            raise ValueError("n_segments needs A_segment")
        return np.zeros(groups, np.int64)
    if n_segments is None:
        counts = multigroup.reach_of_groups(rows.group, rows.segment, groups)
        counts += (counts > 0) & (rows.next_block is not None)
        most = int(counts.max(initial=0))
    else:
        most = as_count(n_segments, "n_segments")
        counts = np.full(groups, min(most, MOST_SEGMENTS), np.int64)
        reject(
            rows.segment >= min(most, MOST_SEGMENTS),
            rows.segment,
            "segment",
            f"n_segments is {most}",
        )
        if rows.next_block is not None and (last := rows.segment == most - 1).any():
            if np.isnan(rows.next_block[last]).any():
                rows.fill_gaps()
            last[last] = rows.next_block[last].any(axis=1)
            rule = f"A_next there multiplies a segment beyond the n_segments = {most}"
            reject(last, rows.segment, "segment", rule)
    if most > MOST_SEGMENTS:
        raise ValueError(
            f"{most:,} segments are too many for one group; the limit is {MOST_SEGMENTS:,}"
        )
    return counts


def _bins(rows: Rows, segments: Indices) -> tuple[Indices | None, Indices]:
    sizes = np.maximum(segments, 1)
    if rows.group is None and rows.segment is None:
        return None, np.array([0, len(rows.y)], np.int64)
    keys = rows.group if rows.segment is None else rows.segment
    if rows.group is not None and rows.segment is not None:
        keys = (np.cumsum(sizes) - sizes)[rows.group]
        keys += rows.segment
    return multigroup.sort_into_bins(keys, int(sizes.sum()))


def _loses_digits(contribution: Contribution, report: dict[str, Any]) -> bool:
    """Whether heavy rows or normal equations have spoilt a pivot, or nearly exact rows chi2."""
    orthogonal, y = contribution.orthogonal, contribution.errors[0, contribution.order - 1]
    if report["lost"]:
        return True
    if report["heaviest"] <= WIDE * report["lightest"] and y <= stiff.EXACT_RATIO:
        return False
    trial = contribution.copy()
    _, lost = multigroup.factor_contribution(
        trial, trial.order - 1, not orthogonal, report["roundings"]
    )
    if not orthogonal and report["heaviest"] > WIDE * report["lightest"]:
        lost |= not trial.packed[row_pivots(trial.order)[:-1]].all()
    if report["heaviest"] > WIDE**2 * report["lightest"] and trial.residual() * HALF_DIGITS > 1:
        return True  # the rounding error of that residual would reach the light rows
    most = stiff.EXACT_RATIO if orthogonal else HALF_DIGITS**-0.5
    return lost or bool(y > max(stiff.EXACT_RATIO, most * trial.residual()))


def _has_wide_weights(rows: Rows) -> bool:
    scale = rows.scale
    return scale is not None and bool(
        scale.max(initial=0) / _PIVOTING > scale.min(initial=np.inf, where=scale > 0)
    )


def eliminated(
    rows: Rows,
    n_segments: object,
    given: GivenPriors,
    n_global: int,
    orthogonal: bool,
    may_drop: bool,
    room: int | None,
) -> tuple[Part, Contribution, Indices]:
    """The groups; and what they say of the global parameters that are given, and of y.

    What a sum with other calls could spoil stays loose in the part instead. That is what stiff rows
    say, and constraints if there is `room` for that many rows. With None, nothing stays."""
    rows.require_no_underflow()
    count = len(rows.labels) if rows.group is not None else 1
    segments = _count_segments(rows, n_segments, count)
    chained = rows.next_block is not None or given.has_steps
    spans, none = np.zeros((count, 2), np.int64), np.zeros(0, np.int64)
    locals_, size = width(rows.local_block), width(rows.segment_block)
    require_order(locals_ + size * (1 + chained))
    part = Part(rows.labels, locals_, size, chained, segments, spans, none, np.zeros(0))
    purpose = f"the factor of {count:,} groups with {segments.sum():,} segments"
    require_memory(8 * (part.factor_size() + int(segments.sum())), purpose)
    # A row reaches two segments at most.
    if not (may_drop or given.hold_segments) and segments.sum() - 2 * len(rows.y) > _MOST_EMPTY:
        raise empty_segments(int(segments.sum()), len(rows.y))

    part.local_names, part.segment_names = rows.local_names, rows.segment_names
    priors, (order, bins) = given.laid_out(segments), _bins(rows, segments)
    rows.hasty &= not priors.are_exact
    part.columns, touched = multigroup.find_columns(rows, order, bins, part, n_global)
    require_memory(8 * (numbers := part.factor_size()), purpose)
    part.factor = np.empty(numbers)
    places = np.zeros(n_global, np.int64)
    places[touched] = np.arange(len(touched))
    new, sequence = (
        arranged(part, len(rows.y), places, len(touched)) if orthogonal else (None, None)
    )
    slots = places if new is None else new[places]

    # Rows whose squares are out of range, or lose too much, are left to the method that forms none.
    method, pivoting = orthogonal, orthogonal and _has_wide_weights(rows)
    while True:
        contribution = Contribution.empty(len(touched) + 1, orthogonal)
        report = multigroup.eliminate_groups(
            rows, order, bins, priors, part, contribution, slots, pivoting, sequence
        )
        if report is not None and new is not None:  # its pivots are judged in their own order
            moved, contribution = contribution, Contribution.empty(len(touched) + 1, True)
            multigroup.absorb(contribution, moved, np.append(np.argsort(new), [len(new)]), 0)
        if report is None and rows.fill_gaps():
            return eliminated(rows, n_segments, given, n_global, orthogonal, may_drop, room)
        y_norm = contribution.errors[0, len(touched)]
        if rows.hasty and (report is None or report["lost"] or y_norm > 1 / HALF_DIGITS):
            raise Doubt
        if report is None:
            rows.require_finite()
            if orthogonal:
                raise overflow("the norm of a weighted column", 8)
        elif not (lost := room is not None and _loses_digits(contribution, report)) or orthogonal:
            break
        orthogonal = pivoting = True

    if lost:
        pile = stiff.zeros(len(touched) + 1, len(touched) + 1)
        if multigroup.eliminate_stiffly(rows, order, bins, priors, part, pile, places):
            warn_of_stiff_residual("an entry of y")
        part.loose = pile[pile[..., 0].diagonal() > 0][::-1].copy()  # last first
    elif not rows.labels and 0 < len(rows.y) <= min(room or 0, len(touched)):
        part.loose = rows.weighted_globals(places, len(touched))
    if lost or len(part.loose):
        part.loose_columns, touched = touched, touched[:0]
        contribution = Contribution.empty(1, method)
    part.roundings, part.worst_group = report["roundings"], report["worst_group"]
    part.worst = 0 if orthogonal else report["worst"]
    part.observations = len(rows.y) if rows.scale is None else int(np.count_nonzero(rows.scale))
    part.observations += priors.count + report["ties"]
    if not rows.labels:
        part.segments, part.spans, part.columns = segments[:0], spans[:0], none
    return part, contribution, touched.astype(np.int64, copy=False)
