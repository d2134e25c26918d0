"""The jointly most likely set of pairings, when all predictions share their error.

Each accepted pairing conditions every other prediction, so one wrong door soon contradicts the
rest. The search is greedy, restarted from several seeds. Scores are log likelihood ratios
against "this is something else".
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS

PREDICTION, LEFT, RIGHT = range(3)  # columns of `pairs`; no two chosen pairs share a left or right
# Columns of `terms`: a pair's own variance, its prior score, and the variance to which the other
# pairs must have narrowed its prediction before it may be taken.
NOISE, PRIOR, WIDEST = range(3)
GATES = (0.0, PARAMETERS.bearing_gate_chi2, PARAMETERS.position_gate_chi2)
REJECTED, ACCEPTED, AMBIGUOUS = range(3)
FEWEST_SEEDS, MOST_SEEDS = 3, 40
RIVAL = 2.0  # a pairing needs this much more score than one that excludes it


@borrowing
def _score(
    pair: int, at: int, residuals: Matrix, terms: Matrix, shift: Vector, blocks: Matrix
) -> float:
    if blocks[at, 0] > terms[pair, WIDEST]:
        return -math.inf
    noise = terms[pair, NOISE]
    first, variance = residuals[pair, 0] - shift[at], max(blocks[at, 0], 0.0) + noise
    distance, volume = first * first / variance, math.tau * variance
    if residuals.shape[1] == 2:
        slope = blocks[at, 1] / variance
        second = residuals[pair, 1] - shift[at + 1] - slope * first
        variance = max(blocks[at + 1, 1] - slope * blocks[at, 1], 0.0) + noise
        distance, volume = distance + second * second / variance, volume * math.tau * variance
    if distance > GATES[residuals.shape[1]]:
        return -math.inf
    return float(terms[pair, PRIOR] - (distance + math.log(volume)) / 2)


@borrowing
def _condition(
    joint: Matrix, gains: Matrix, done: int, at: int, residual: float, noise: float,
    shift: Vector, blocks: Matrix,
) -> None:  # fmt: skip
    """One more row of a Cholesky factorisation, applied to every prediction."""
    size, width = blocks.shape
    gain = gains[done]
    for i in range(size):
        gain[i] = joint[at, i]
    for k in range(done):
        earlier, weight = gains[k], gains[k, at]
        for i in range(size):
            gain[i] -= weight * earlier[i]
    scale = 1 / math.sqrt(max(gain[at], 0.0) + noise)
    whitened = (residual - shift[at]) * scale
    for i in range(size):
        gain[i] *= scale
        shift[i] += gain[i] * whitened
    if width == 1:  # apart, so that it is vectorised
        for i in range(size):
            blocks[i, 0] -= gain[i] * gain[i]
        return
    for first in range(0, size, width):
        for i in range(first, first + width):
            for c in range(width):
                blocks[np.uint64(i), c] -= gain[np.uint64(i)] * gain[np.uint64(first + c)]


@inlined
def _start(joint: Matrix, width: int) -> tuple[Vector, Matrix, Matrix]:
    """The shift and the diagonal blocks of the predictions before any pairing, and scratch."""
    size = joint.shape[0]
    blocks = np.empty((size, width))
    for i in range(size):
        for c in range(width):
            blocks[i, c] = joint[i, i - i % width + c]
    return np.zeros(size), blocks, np.empty((size, size))


@borrowing
def _exclusive(pairs: IndexRows, one: int, other: int) -> bool:
    return bool(pairs[one, LEFT] == pairs[other, LEFT] or pairs[one, RIGHT] == pairs[other, RIGHT])


@inlined
def _grow(
    joint: Matrix, pairs: IndexRows, residuals: Matrix, terms: Matrix,
    seed: int, chosen: Indices,
) -> float:  # fmt: skip
    """Take `seed`, then the best pair again and again, marking each in `chosen`."""
    width = residuals.shape[1]
    shift, blocks, gains = _start(joint, width)
    open_pairs, count = np.arange(pairs.shape[0]), pairs.shape[0]
    scores = np.empty(count)
    total, done = 0.0, 0
    chosen[:] = REJECTED
    while count:
        best = open_pairs[0]
        for index in range(count):
            pair = open_pairs[index]
            at = width * pairs[pair, PREDICTION]
            scores[pair] = _score(pair, at, residuals, terms, shift, blocks)
            best = pair if scores[pair] > scores[best] else best
        if done and scores[best] <= 0:
            break
        best, kept = best if done else seed, 0
        chosen[best] = ACCEPTED
        for index in range(count):
            pair = open_pairs[index]
            if not _exclusive(pairs, pair, best):
                open_pairs[kept] = pair
                kept += 1
            elif pair != best and scores[pair] > max(scores[best] - RIVAL, 0.0):
                chosen[best] = AMBIGUOUS
        count, total = kept, total + scores[best]
        for c in range(width):
            at = width * pairs[best, PREDICTION] + c
            _condition(
                joint, gains, done, at, residuals[best, c], terms[best, NOISE], shift, blocks
            )
            done += 1
    return total


@kernel
def best_pairing(
    joint: Matrix, pairs: IndexRows, residuals: Matrix, terms: Matrix, enough: int
) -> tuple[Indices, float, float]:
    """A verdict on each pair, the total score, and the best score of a set that mostly differs.

    `joint` is the covariance of all predictions, each of one or two numbers, as `residuals` is.
    The search goes on for as long as its best set has fewer than `enough` pairs.
    """
    count, width = residuals.shape
    shift, blocks, _ = _start(joint, width)
    alone = np.empty(count)
    for pair in range(count):
        at = width * pairs[pair, PREDICTION]
        alone[pair] = _score(pair, at, residuals, terms, shift, blocks)
    best, chosen = np.zeros(count, np.int64), np.zeros(count, np.int64)
    best_total = rival_total = 0.0
    best_count = 0
    for tried in range(min(MOST_SEEDS, count)):
        seed = int(np.argmax(alone))
        # Among many bearings, a pairing that holds three quarters of them has no rival.
        plain = width == 1 and 2 * best_count >= 3 * enough > 15
        if alone[seed] == -math.inf or plain or (tried >= FEWEST_SEEDS and best_count >= enough):
            break
        total = _grow(joint, pairs, residuals, terms, seed, chosen)
        shared = taken = 0
        for pair in range(count):
            if chosen[pair] != REJECTED:
                alone[pair] = -math.inf  # as a seed it would only lead to this set again
                shared, taken = shared + (best[pair] != REJECTED), taken + 1
        if 2 * shared < taken:
            rival_total = max(rival_total, min(total, best_total))
        if total > best_total:
            best_total, best_count, best, chosen = total, taken, chosen, best
    return best, best_total, rival_total
