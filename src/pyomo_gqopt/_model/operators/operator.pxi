# The operator base class, and the interval computations derived from its methods.

cdef double LIBRARY_ERROR = 8 * DBL_EPSILON  # the C library's functions are accurate to a few ULPs
cdef double UNDERFLOW = 1e-300
cdef double DOMAIN_TOLERANCE = 1e-7  # minimum distance for an interval to be outside the domain
cdef double SERIES_RADIUS = 1e-4  # around 0/0, where a quotient's derivatives cancel
cdef Interval REAL_LINE = Interval(-INFINITY, INFINITY)
cdef Interval EMPTY_INTERVAL = Interval(INFINITY, -INFINITY)

cdef enum:
    DECREASING = -1
    INCREASING = 1
    CONCAVE = -1
    CONVEX = 1


cdef struct Piece:
    # An interval on which a function is continuous, monotone, and convex or concave.
    double end
    int direction, curvature


@cython.internal
cdef class Operator:
    """A function of one variable. The interval methods have defaults that use `get_piece`.

    Parameters
    ----------
    p
        In each method, the operator's parameter, such as an exponent.
    x
        The argument, as a number or an interval.
    """

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return NAN

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return 0.0

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return 0.0

    cdef Piece get_piece(self, double p, double x) noexcept nogil:
        """Return the piece that extends to the right of `x`."""
        return Piece(INFINITY, INCREASING, CONVEX)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        """Return where the piece around `inside` has the value `y`. The caller verifies it."""
        return NAN

    cdef Interval get_domain(self, double p) noexcept nogil:
        return REAL_LINE

    cdef double compute_limit(self, double p, double x, int towards) noexcept nogil:
        """Return the limit at `x`, from the right if `towards` is 1, else from the left."""
        return self.compute_value(p, x)

    cdef double find_singularity(self, double p, Interval x) noexcept nogil:
        return NAN

    cdef bint has_few_pieces(self, Interval x) noexcept nogil:
        return True

    cdef Interval compute_image(self, double p, Interval x) noexcept nogil:
        cdef Interval total = EMPTY_INTERVAL
        cdef double a = x.low, b
        if x.low == x.high:
            b = self.compute_value(p, a)
            return EMPTY_INTERVAL if isnan(b) else _enclose_value(b, a)
        while a < x.high:
            b = min(self.get_piece(p, a).end, x.high)
            total = _compute_hull(total, _enclose_value(self.compute_limit(p, a, 1), a))
            total = _compute_hull(total, _enclose_value(self.compute_limit(p, b, -1), b))
            a = b
        return total

    cdef Interval compute_preimage(self, double p, Interval x, Interval w) noexcept nogil:
        cdef Interval total = EMPTY_INTERVAL, subinterval, values
        cdef Piece piece
        cdef double first, last
        subinterval.high = x.low
        while True:
            piece = self.get_piece(p, subinterval.high)
            subinterval = Interval(subinterval.high, min(piece.end, x.high))
            values = self.compute_image(p, subinterval)
            if values.low <= w.high and w.low <= values.high:
                first = w.low if w.low > values.low else NAN
                last = w.high if w.high < values.high else NAN
                if piece.direction == DECREASING:
                    first, last = last, first
                first = self._find_crossing(p, first, subinterval, -1, piece.direction)
                last = self._find_crossing(p, last, subinterval, 1, piece.direction)
                total = _compute_hull(total, Interval(first, last))
            if subinterval.high >= x.high:
                return total

    cdef double _find_crossing(
        self, double p, double y, Interval x, int outwards, int direction
    ) noexcept nogil:
        """Return a point of the piece `x` past which all values are provably beyond `y`."""
        cdef double end = x.high if outwards > 0 else x.low, step = 0.0, violation, point
        cdef Interval enclosure
        if isnan(y):
            return end
        point = self.compute_inverse(p, y, _compute_midpoint(x))
        if not isfinite(point):
            return end
        point = min(max(point, x.low), x.high)
        for _ in range(8):
            if not outwards * (end - point) > 0:
                break
            enclosure = _enclose_value(self.compute_limit(p, point, outwards), point)
            violation = y - enclosure.low if outwards == direction else enclosure.high - y
            if violation <= 0:
                return point
            step = max(8 * step, 2 * DBL_EPSILON * fabs(point), UNDERFLOW)
            step = fmax(step, 2 * violation / fabs(self.compute_derivative(p, point)))
            point += outwards * step
        return end

    cdef Shape compute_shape(self, double p, Interval x) noexcept nogil:
        cdef Shape total = Shape(True, True, True, True)
        cdef Piece piece
        cdef double a = x.low
        while a < x.high:
            piece = self.get_piece(p, a)
            total.convex &= piece.curvature == CONVEX
            total.concave &= piece.curvature == CONCAVE
            total.rising &= piece.direction == INCREASING
            total.falling &= piece.direction == DECREASING
            a = piece.end
            if a < x.high and not isfinite(self.compute_limit(p, a, 1)):
                return Shape(False, False, False, False)
        return total

    cdef Line compute_estimator(self, double p, Interval x, double at, double side) noexcept nogil:
        return _compute_supporting_line(self, p, x, at, side)


@cython.internal
cdef class ConcaveConvex(Operator):
    """An increasing function that is concave for x < 0 and convex for x > 0."""

    cdef Piece get_piece(self, double p, double x) noexcept nogil:
        return Piece(0.0, INCREASING, CONCAVE) if x < 0 else Piece(INFINITY, INCREASING, CONVEX)


@cython.internal
cdef class ConvexConcave(Operator):
    """An increasing function that is convex for x < 0 and concave for x > 0."""

    cdef Piece get_piece(self, double p, double x) noexcept nogil:
        return Piece(0.0, INCREASING, CONVEX) if x < 0 else Piece(INFINITY, INCREASING, CONCAVE)


cdef double _invert_piece(
    Operator f, double p, double y, Interval piece, int direction
) noexcept nogil:
    """Return about where f is `y` on a monotone `piece`, by Newton's method with bisection."""
    cdef double x = _compute_midpoint(piece), residual, step, previous_step = INFINITY
    for _ in range(200):
        residual = f.compute_value(p, x) - y
        piece = Interval(piece.low, x) if direction * residual > 0 else Interval(x, piece.high)
        step = residual / f.compute_derivative(p, x)
        if fabs(residual) <= DBL_EPSILON * fabs(y) or 0 < fabs(step) <= DBL_EPSILON * fabs(x):
            break
        if isinf(piece.high - piece.low) or not (
            piece.low < x - step < piece.high and fabs(step) < previous_step / 2
        ):
            step = x - _compute_midpoint(piece)
        x, previous_step = x - step, fabs(step)
        if step == 0:
            break
    return x


cdef inline Interval _enclose_value(double y, double x) noexcept nogil:
    """Return an enclosure of the exact value, computed as `y` at `x`. A zero at 0 or 1 is exact."""
    if y == 0 and (x == 0 or x == 1 or isinf(x)):
        return Interval(0.0, 0.0)
    if fabs(y) < UNDERFLOW:
        return Interval(-2 * UNDERFLOW, 0.0) if signbit(y) else Interval(0.0, 2 * UNDERFLOW)
    if isinf(y):
        return Interval(DBL_MAX / 2, y) if y > 0 else Interval(y, -DBL_MAX / 2)
    return Interval(y - LIBRARY_ERROR * fabs(y), y + LIBRARY_ERROR * fabs(y))


cdef inline Interval _compute_hull(Interval a, Interval b) noexcept nogil:
    return Interval(min(a.low, b.low), max(a.high, b.high))


cdef inline double _compute_midpoint(Interval x) noexcept nogil:
    """Return the midpoint or, on a half-line, a point of about twice the endpoint's magnitude."""
    if isinf(x.low):
        return 0.0 if isinf(x.high) else x.high - 1 - fabs(x.high)
    return x.low + 1 + fabs(x.low) if isinf(x.high) else x.low / 2 + x.high / 2


cdef inline Piece _get_convex_piece(double x, double minimizer) noexcept nogil:
    if x < minimizer:
        return Piece(minimizer, DECREASING, CONVEX)
    return Piece(INFINITY, INCREASING, CONVEX)
