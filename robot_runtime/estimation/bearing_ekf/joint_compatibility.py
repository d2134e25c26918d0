"""The jointly most likely set of pairs, when all predictions share their error.

Each accepted pair conditions every other prediction, so a wrong pair soon contradicts the rest.
The search is greedy, and is restarted from several seeds. Scores are log likelihood ratios against
the hypothesis that the measurement is clutter.
"""

import math

import numpy as np

from robot_runtime.compiled import IndexRows, Indices, Matrix, Vector, borrowing, inlined, kernel
from robot_runtime.estimation.bearing_ekf.parameters import PARAMETERS

PREDICTION, LEFT, RIGHT = range(3)  # columns of `pairs`; no two chosen pairs share a left or right
# Columns of `terms`: a pair's own variance, its prior score, and the variance to which the other
# pairs must have narrowed its prediction before it may be accepted.
NOISE, PRIOR, MAX_VARIANCE = range(3)
REJECTED, ACCEPTED, AMBIGUOUS = range(3)


@borrowing
def _score(
    pair: int, at: int, innovations: Matrix, terms: Matrix, shift: Vector, blocks: Matrix
) -> float:
    """A pair's score given the accepted ones. Its prediction begins at the index `at`."""
    if blocks[at, 0] > terms[pair, MAX_VARIANCE]:
        return -math.inf
    noise = terms[pair, NOISE]
    first = innovations[pair, 0] - shift[at]
    variance = max(blocks[at, 0], 0.0) + noise
    chi2 = first * first / variance
    volume = math.tau * variance
    gate = PARAMETERS.bearing_gate_chi2
    if innovations.shape[1] == 2:
        gain = blocks[at, 1] / variance
        second = innovations[pair, 1] - shift[at + 1] - gain * first
        variance = max(blocks[at + 1, 1] - gain * blocks[at, 1], 0.0) + noise
        chi2 += second * second / variance
        volume = volume * math.tau * variance
        gate = PARAMETERS.position_gate_chi2
    if chi2 > gate:
        return -math.inf
    return float(terms[pair, PRIOR] - (chi2 + math.log(volume)) / 2)


@borrowing
def _condition(
    joint: Matrix, gains: Matrix, done: int, at: int, innovation: float, noise: float,
    shift: Vector, blocks: Matrix,
) -> None:  # fmt: skip
    """Condition every prediction on one more number: one row of a Cholesky factorisation."""
    size, width = blocks.shape
    gain = gains[done]
    for i in range(size):
        gain[i] = joint[at, i]
    for k in range(done):
        earlier = gains[k]
        weight = earlier[at]
        for i in range(size):
            gain[i] -= weight * earlier[i]
    scale = 1 / math.sqrt(max(gain[at], 0.0) + noise)
    whitened = (innovation - shift[at]) * scale
    for i in range(size):
        gain[i] *= scale
        shift[i] += gain[i] * whitened
    if width == 1:  # a loop of its own, so that it is vectorised
        for i in range(size):
            blocks[i, 0] -= gain[i] * gain[i]
        return
    for first in range(0, size, width):
        for i in range(first, first + width):
            for c in range(width):
                blocks[np.uint64(i), c] -= gain[np.uint64(i)] * gain[np.uint64(first + c)]


@inlined
def _unconditioned(joint: Matrix, width: int) -> tuple[Vector, Matrix]:
    """The shift of the predictions and their covariance's diagonal blocks, before any pair."""
    size = joint.shape[0]
    blocks = np.empty((size, width))
    for i in range(size):
        for c in range(width):
            blocks[i, c] = joint[i, i - i % width + c]
    return np.zeros(size), blocks


@borrowing
def _exclusive(pairs: IndexRows, one: int, other: int) -> bool:
    return bool(pairs[one, LEFT] == pairs[other, LEFT] or pairs[one, RIGHT] == pairs[other, RIGHT])


@inlined
def _grow(
    joint: Matrix, pairs: IndexRows, innovations: Matrix, terms: Matrix, seed: int, chosen: Indices
) -> float:
    """Accept `seed`, then the best pair again and again. Marks `chosen` and returns the score."""
    count, width = innovations.shape
    shift, blocks = _unconditioned(joint, width)
    gains = np.empty(joint.shape)
    open_pairs = np.arange(count)
    scores = np.empty(count)
    total = 0.0
    done = 0
    chosen[:] = REJECTED
    while count:
        best = open_pairs[0]
        for index in range(count):
            pair = open_pairs[index]
            at = width * pairs[pair, PREDICTION]
            scores[pair] = _score(pair, at, innovations, terms, shift, blocks)
            best = pair if scores[pair] > scores[best] else best
        if not done:
            best = seed
        elif scores[best] <= 0:
            break
        chosen[best] = ACCEPTED
        total += scores[best]
        rival_score = max(scores[best] - PARAMETERS.ambiguity_log_odds, 0.0)
        kept = 0
        for index in range(count):
            pair = open_pairs[index]
            if not _exclusive(pairs, pair, best):
                open_pairs[kept] = pair
                kept += 1
            elif pair != best and scores[pair] > rival_score:
                chosen[best] = AMBIGUOUS
        count = kept
        for c in range(width):
            at = width * pairs[best, PREDICTION] + c
            _condition(
                joint, gains, done, at, innovations[best, c], terms[best, NOISE], shift, blocks
            )
            done += 1
    return total


@kernel
def best_pairing(
    joint: Matrix, pairs: IndexRows, innovations: Matrix, terms: Matrix, enough: int
) -> tuple[Indices, float, float]:
    """A verdict on each pair, the total score, and the best score of a set that mostly differs.

    `joint` is the covariance of all predictions, each of one or two numbers like `innovations`.
    The search goes on for as long as its best set has fewer than `enough` pairs.
    """
    count, width = innovations.shape
    shift, blocks = _unconditioned(joint, width)
    seed_scores = np.empty(count)
    for pair in range(count):
        at = width * pairs[pair, PREDICTION]
        seed_scores[pair] = _score(pair, at, innovations, terms, shift, blocks)
    best, chosen = np.zeros(count, np.int64), np.zeros(count, np.int64)
    best_total = rival_total = 0.0
    best_count = 0
    for tried in range(min(PARAMETERS.max_seeds, count)):
        seed = int(np.argmax(seed_scores))
        # Among many bearings, a set that holds three quarters of them has no rival.
        unrivalled = width == 1 and 2 * best_count >= 3 * enough > 15
        sufficient = tried >= PARAMETERS.min_seeds and best_count >= enough
        if seed_scores[seed] == -math.inf or unrivalled or sufficient:
            break
        total = _grow(joint, pairs, innovations, terms, seed, chosen)
        shared = taken = 0
        for pair in range(count):
            if chosen[pair] != REJECTED:
                seed_scores[pair] = -math.inf  # it would only lead to this set again
                taken += 1
                if best[pair] != REJECTED:
                    shared += 1
        if 2 * shared < taken:
            rival_total = max(rival_total, min(total, best_total))
        if total > best_total:
            best_total, best_count = total, taken
            best, chosen = chosen, best
    return best, best_total, rival_total
