"""The directions, modulo a right angle, of the straight walls in a laser scan."""

import math

import numpy as np

from robot_runtime.compiled import Matrix, Vector, inlined, kernel

RIGHT_ANGLE = math.pi / 2
MOST_DIRECTIONS = 3
NEAREST, FARTHEST = 0.1, 60.0  # m: nearer is the robot itself
GAP, GRAZING = 0.15, 8.0  # between two points of one wall: metres, and beam widths
FEWEST_POINTS, SHORTEST = 6, 0.25
STRAIGHT, NOISES = 0.04, 5.0  # off a piece's chord: metres, or deviations of the range
LEAST_NOISE = 0.005  # m
ASKEW = math.radians(0.5)  # of one real wall against the building
BULGE = 0.01  # m by which a straight wall may seem bent: door frames, skirting, pipes
AGREES, RELATED = math.radians(2.0), math.radians(8.0)
LEAST_BEND, PROVEN = math.radians(0.1), 3.0  # per metre, and deviations

# Columns of a piece of wall. A bend is a change of direction per metre along ANGLE.
ANGLE, VARIANCE, SUPPORT, X, Y, BEND, BEND_VARIANCE = range(7)


@inlined
def _folded(angle: float) -> float:
    return angle - RIGHT_ANGLE * math.floor(angle / RIGHT_ANGLE + 0.5)


@inlined
def _range_noise(ranges: Vector) -> float:
    """From second differences. Each round leaves out more of the corners and edges."""
    limit = 0.3
    for _ in range(3):
        total, count = 0.0, 1e-9
        for beam in range(1, ranges.size - 1):
            kink = abs(ranges[beam - 1] - 2 * ranges[beam] + ranges[beam + 1])
            if kink < limit:
                total, count = total + kink, count + 1
        limit = max(3.5 * total / count, 0.025)
    return total / count / 1.95  # the mean size of such a difference, in deviations


@inlined
def _fit(points: Matrix, first: int, end: int, piece: Vector) -> bool:
    """Fill `piece` from these points. Returns whether they are enough for one."""
    count = end - first
    if count < FEWEST_POINTS:
        return False
    length = math.hypot(
        points[end - 1, 0] - points[first, 0], points[end - 1, 1] - points[first, 1]
    )
    if length < SHORTEST:
        return False
    x = y = xx = xy = yy = 0.0
    for index in range(first, end):
        x, y = x + points[index, 0] / count, y + points[index, 1] / count
    for index in range(first, end):
        east, north = points[index, 0] - x, points[index, 1] - y
        xx, xy, yy = xx + east * east, xy + east * north, yy + north * north
    angle = math.atan2(2 * xy, xx - yy) / 2
    cos, sin = math.cos(angle), math.sin(angle)
    second = third = fourth = bowed = scatter = 0.0
    for index in range(first, end):
        east, north = points[index, 0] - x, points[index, 1] - y
        along, across = cos * east + sin * north, cos * north - sin * east
        second, third, fourth = second + along**2, third + along**3, fourth + along**4
        bowed, scatter = bowed + along**2 * across, scatter + across**2
    noise = max(scatter / (count - 2), LEAST_NOISE**2)
    # What is left of the square of `along`, once an offset and a slope are fitted.
    leverage = max(fourth - second**2 / count - third**2 / second, 1e-12)
    piece[ANGLE], piece[VARIANCE], piece[X], piece[Y] = angle, noise / second, x, y
    piece[SUPPORT] = length * min(length, 1.0)  # furniture has short sides
    piece[BEND] = 2 * bowed / leverage
    piece[BEND_VARIANCE] = 4 * noise / leverage + (8 * BULGE / length**2) ** 2
    return True


@inlined
def _find_pieces(ranges: Vector, first_angle: float, step: float, pieces: Matrix) -> int:
    """Cut the outline at each gap, and then at its corners. Returns how many there are."""
    points, ends = np.empty((ranges.size, 2)), np.zeros(ranges.size + 1, np.bool_)
    count = found = 0
    for beam in range(ranges.size):
        if NEAREST < ranges[beam] < FARTHEST:
            angle = first_angle + beam * step
            x, y = ranges[beam] * math.cos(angle), ranges[beam] * math.sin(angle)
            if count:
                gap = (x - points[count - 1, 0]) ** 2 + (y - points[count - 1, 1]) ** 2
                ends[count] = gap > (GAP + GRAZING * abs(step) * ranges[beam]) ** 2
            points[count, 0], points[count, 1], count = x, y, count + 1
    ends[count] = True
    tolerance, first = max(STRAIGHT, NOISES * _range_noise(ranges)), 0
    while first < count:
        end = first + 1
        while not ends[end]:
            end += 1
        x, y = points[first, 0], points[first, 1]
        east, north = points[end - 1, 0] - x, points[end - 1, 1] - y
        corner, worst = 0, tolerance * math.hypot(east, north)
        for index in range(first + 1, end - 1 if end - first > FEWEST_POINTS else 0):
            off = abs(east * (points[index, 1] - y) - north * (points[index, 0] - x))
            if off > worst:
                corner, worst = index, off
        if corner:
            ends[corner] = True
        else:  # the point at either end may be round the corner
            found += _fit(points, first + 1, end - 1, pieces[found])
            first = end
    return found


@inlined
def _is_curved(pieces: Matrix, count: int, direction: float) -> bool:
    """Whether the walls of about this direction turn as they go, piece by piece or within each."""
    cos, sin = math.cos(direction), math.sin(direction)
    weights = moment = inertia = offsets = slope = 0.0
    for index in range(count):
        piece = pieces[index]
        offset, alike = _folded(piece[ANGLE] - direction), math.cos(piece[ANGLE] - direction)
        if abs(offset) < RELATED and abs(alike) > 0.5:
            # A short piece far off is likelier to be furniture than a wall that has turned.
            weight = 1 / (piece[VARIANCE] + ASKEW**2 + (offset / piece[SUPPORT]) ** 2)
            along = cos * piece[X] + sin * piece[Y]
            weights, moment = weights + weight, moment + weight * along
            offsets += weight * offset
            inertia += weight * along**2 + 1 / piece[BEND_VARIANCE]
            slope += weight * along * offset + alike * piece[BEND] / piece[BEND_VARIANCE]
    if not weights:
        return False
    precision = max(inertia - moment**2 / weights, 1e-9)
    bend = abs(slope - moment * offsets / weights) / precision
    return bend > LEAST_BEND and bend * math.sqrt(precision) > PROVEN


@kernel
def wall_directions(ranges: Vector, first_angle: float, step: float) -> Matrix:
    """One row for each direction, the best supported first.

    Its angle within ±45°, that angle's variance from the ranges' noise, its metres of wall, their
    share of all that is straight, and 1 if those walls are curved.
    """
    pieces = np.empty((ranges.size // FEWEST_POINTS + 1, 7))
    count = _find_pieces(ranges, first_angle, step, pieces)
    rows, taken, total = np.zeros((MOST_DIRECTIONS, 5)), np.zeros(count, np.bool_), 0.0
    for index in range(count):
        total += pieces[index, SUPPORT]
    for found in range(MOST_DIRECTIONS):
        direction = most = 0.0
        for centre in range(count):
            votes = 0.0
            for index in range(0 if taken[centre] else count):
                offset = _folded(pieces[index, ANGLE] - pieces[centre, ANGLE]) / AGREES
                votes += 0.0 if taken[index] else pieces[index, SUPPORT] * max(1 - offset**2, 0.0)
            if votes > most:
                direction, most = pieces[centre, ANGLE], votes
        if not most:
            return rows[:found]
        weights = offsets = variance = support = 0.0
        for index in range(count):
            piece = pieces[index]
            offset = _folded(piece[ANGLE] - direction)
            if not taken[index] and abs(offset) < AGREES + min(piece[VARIANCE] ** 0.5, AGREES):
                weight = 1 / (piece[VARIANCE] + ASKEW**2 / piece[SUPPORT])
                weights, offsets = weights + weight, offsets + weight * offset
                variance += weight**2 * piece[VARIANCE]
                support, taken[index] = support + piece[SUPPORT], True
        direction += offsets / weights
        row = rows[found]
        row[0], row[1] = _folded(direction), variance / weights**2
        row[2], row[3] = support, support / total
        for side in range(2):
            row[4] = max(row[4], _is_curved(pieces, count, direction + side * RIGHT_ANGLE))
    return rows
