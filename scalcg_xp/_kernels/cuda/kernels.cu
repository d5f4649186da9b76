// The solver's passes. They are compiled after sums.cu.
//
// T is the type of x, and R that of the pairs and the diagonal. Consumer cards are slow in
// float64, so a thread adds its few dozen terms in their own type, and only threads' sums are
// added in float64.

// These must match kernels.py, ../scalars.py and _vectors/protocol.py.
constexpr int MOST_PAIRS = 100, GRAM_TILE = 4;
// More would not fit in `measure`'s 64 registers.
template <typename R>
constexpr int PAIRS_PER_TILE = sizeof(R) < sizeof(double) ? 4 : 2;
constexpr int SCALED = 1, DIAGONAL = 2, PRECONDITIONED = 4, WITH_D = 8, SET_ANCHOR = 16;
constexpr int UPDATE_SHADOW = 32, BOUNDED = 64, WITH_X = 128;
constexpr double MOST_GROWTH = 100, DIAGONAL_RANGE = 1e15, FORGETTING = 0.2;
// The scalars of InnerProducts, in order.
enum {
    GMAX, FREE_GMAX, BOUND_RATIO, F, SLOPE, GG, GY, GD, YY, YD, DD, SQUARES, SHADOW_YY, SHADOW_DD,
    DP, DQ, CHORD_SLOPE, PATH_SLOPE, SENSITIVITY, SCALARS
};

// The arrays of a pass. A flag keeps each kernel away from one that is absent.
template <typename T, typename R>
struct Vectors {
    T *x, *old_gradient, *direction, *anchor, *scale;
    R *diagonal, *shadow;
    T *old_mg, *gradient, *mg, *lower, *upper;
    R *s[MOST_PAIRS], *y[MOST_PAIRS];
    T all_lower, all_upper;  // for a side that has no array
    T trial_step, padding;
};

template <typename T, typename R>
struct Coefficients {
    T step, slide, next_step, anchor_step, of_g, of_y, of_d, size, d_factor, y_factor;
    R of_s[MOST_PAIRS], of_kept_y[MOST_PAIRS];
};

// The elements of one thread: first, first + stride, ... below n.
struct Share {
    long long n;
    int first, stride;
    __device__ Share(long long n, int block, int blocks)
        : n(n), first(block * THREADS + threadIdx.x), stride(blocks * THREADS) {}
};

template <typename A>
__device__ __forceinline__ A magnitude(A a) { return a < 0 ? -a : a; }

// An explicit fma rounds alike in every kernel, so an accepted x is the evaluated one.
__device__ __forceinline__ float along(float x, float step, float d) { return fmaf(step, d, x); }
__device__ __forceinline__ double along(double x, double step, double d) { return fma(step, d, x); }

// The bounds of one variable.
template <typename T>
struct Interval {
    T low, high;
    template <typename R>
    __device__ Interval(const Vectors<T, R>& v, long long i)
        : low(v.lower ? v.lower[i] : v.all_lower), high(v.upper ? v.upper[i] : v.all_upper) {}
    __device__ T clip(T x) const { return x < low ? low : x > high ? high : x; }
    __device__ bool holds(T x, T g) const { return (x <= low && g > 0) || (x >= high && g < 0); }
    __device__ T distance(T x, bool upward) const { return upward ? high - x : x - low; }
};

// One variable at the trial point, in the caller's units. y is g - before.
template <typename T>
struct ProjectedTrial {
    T raw, raw_old, d, w, g, before, chord;
    T point = 0, projected, bound_ratio = 0;
    bool held = false, stopped = false;

    template <typename R>
    __device__ __forceinline__ ProjectedTrial(const Vectors<T, R>& v, long long i, int flags, bool bounded)
        : raw(v.gradient[i]), raw_old(v.old_gradient[i]), d(v.direction[i]),
          w(flags & SCALED ? v.scale[i] : T(1)), g(raw), before(raw_old), chord(d),
          projected(magnitude(raw)) {
        if (!bounded) return;
        const Interval<T> box(v, i);
        const T x = v.x[i], aim = along(x, v.trial_step, w * d);
        point = box.clip(aim), held = box.holds(point, raw), stopped = point != aim;
        // A variable needs one of the two quotients, and a division takes many registers.
        const T quotient = (stopped ? point - x : v.trial_step * (w * d))
                           / (stopped ? v.trial_step * w : box.distance(x, d > 0));
        if (stopped) chord = quotient, bound_ratio = 2;
        else if (d != 0) bound_ratio = magnitude(quotient);
        g = held ? T(0) : raw;
        if (flags & PRECONDITIONED) before = box.holds(x, raw_old) ? T(0) : raw_old;
        else if (held || (stopped ? point == x : d == 0)) before = g;
        const T distance = box.distance(point, raw < 0);
        projected = (distance < projected ? distance : projected) + 0 * g;  // an inf must show
    }
};

template <typename T, typename R>
__global__ void __launch_bounds__(THREADS)
trial(long long n, int flags, T step, T* __restrict__ point, const Vectors<T, R> v) {
    const Share share(n, blockIdx.x, gridDim.x);
    for (long long i = share.first; i < n; i += share.stride) {
        const T w = flags & SCALED ? v.scale[i] : T(1);
        point[i] = Interval<T>(v, i).clip(along(v.x[i], step, w * v.direction[i]));
    }
}

// The gradient at a trial, as a metric may take it.
template <typename T, typename R>
__global__ void __launch_bounds__(THREADS)
usable(long long n, int flags, T step, T* __restrict__ out, const T* g, const Vectors<T, R> v) {
    const Share share(n, blockIdx.x, gridDim.x);
    for (long long i = share.first; i < n; i += share.stride) {
        const Interval<T> box(v, i);
        const T w = flags & SCALED ? v.scale[i] : T(1), raw = g[i];
        const bool held = flags & BOUNDED && box.holds(along(v.x[i], step, w * v.direction[i]), raw);
        out[i] = held || raw - raw != 0 ? T(0) : w * raw;
    }
}

// A thread's running values of the scalars. In float64, eight of them lie in its column of
// `staging`. That keeps `measure` within 64 registers, so that four blocks fit a multiprocessor.
template <typename A>
struct Running {
    A own[SCALARS] = {};
    static __device__ constexpr int row(int field) {
        if (sizeof(A) < sizeof(double)) return -1;
        if (field <= BOUND_RATIO) return field;
        if (field == SHADOW_YY || field == SHADOW_DD) return field - SHADOW_YY + 3;
        return field >= CHORD_SLOPE ? field - CHORD_SLOPE + 5 : -1;
    }
    // Without `volatile`, the compiler would keep it in a register after all.
    static __device__ volatile double& shared(int field) { return staging[row(field)][threadIdx.x]; }
    __device__ __forceinline__ Running() {
#pragma unroll
        for (int field = 0; field < SCALARS; ++field) set(field, 0);
    }
    __device__ __forceinline__ A operator[](int field) const {
        return row(field) < 0 ? own[field] : A(shared(field));
    }
    __device__ __forceinline__ void set(int field, A value) {
        if (row(field) < 0) own[field] = value;
        else shared(field) = value;
    }
    __device__ __forceinline__ void add(int field, A term) { set(field, (*this)[field] + term); }
    __device__ __forceinline__ void raise(int field, A to) { set(field, larger((*this)[field], to)); }
};

// One thread's share of the scalars, with every gradient times `unit`. KIND is one flag or none.
template <int KIND, bool IN_BOX, typename A, typename T, typename R>
__device__ __forceinline__ void add_scalars(Running<A>& own, Share share, int flags, A unit,
                                            const Vectors<T, R>& v) {
    // Two elements at a time keep enough bytes in flight where one has only twelve.
    constexpr int AT_A_TIME = sizeof(A) < sizeof(double) && !IN_BOX ? 2 : 1;
#pragma unroll AT_A_TIME
    for (long long i = share.first; i < share.n; i += share.stride) {
        const ProjectedTrial<T> at(v, i, flags, IN_BOX);
        const A w = at.w, d = at.chord, old = IN_BOX && at.d == 0 ? A(0) : w * (unit * at.raw_old);
        const A g = w * (unit * at.g), y = w * (unit * at.g - unit * at.before);
        A mg = g, my = y, spread = d;
        if (KIND == DIAGONAL) {
            const R diagonal = v.diagonal[i], shadow = v.shadow[i];
            mg *= diagonal, my *= diagonal, spread *= 1 / diagonal;
            own.add(SHADOW_YY, y * y * shadow), own.add(SHADOW_DD, d * d * (1 / shadow));
        }
        if (KIND == PRECONDITIONED) mg = unit * v.mg[i], my = mg - unit * v.old_mg[i];
        if (KIND == WITH_D) own.add(SHADOW_YY, d * v.s[0][i]), own.add(SHADOW_DD, d * v.y[0][i]);
        own.raise(GMAX, unit * at.projected), own.raise(FREE_GMAX, magnitude(g));
        own.add(SLOPE, old * at.d), own.add(SQUARES, g * g);
        // For `in_range`: f takes this place only in `total`.
        if (sizeof(A) < sizeof(double)) own.add(F, magnitude(d));
        if (flags & WITH_X)
            own.add(SENSITIVITY, magnitude(unit * (v.trial_step != 0 ? at.before : at.g) * v.x[i]));
        if (IN_BOX) {
            own.raise(BOUND_RATIO, at.bound_ratio), own.add(CHORD_SLOPE, old * d);
            if (!at.stopped && d != 0) own.add(PATH_SLOPE, w * (unit * at.raw) * d);
        }
        own.add(GG, g * mg), own.add(GY, y * mg), own.add(GD, g * d);
        own.add(YY, y * my), own.add(YD, y * d), own.add(DD, d * spread);
    }
    if (KIND == WITH_D) {  // these two borrowed the shadow's places, which take no registers
        own.set(DP, own[SHADOW_YY]), own.set(DQ, own[SHADOW_DD]);
        own.set(SHADOW_YY, 0), own.set(SHADOW_DD, 0);
    }
    if (!IN_BOX) own.set(CHORD_SLOPE, own[SLOPE]), own.set(PATH_SLOPE, own[GD]);
}

template <bool IN_BOX, typename A, typename T, typename R>
__device__ __forceinline__ void add_scalars_of_kind(Running<A>& own, Share share, int flags, A unit,
                                                    const Vectors<T, R>& v) {
    if constexpr (IN_BOX)
        if (!(flags & BOUNDED)) return add_scalars_of_kind<false>(own, share, flags, unit, v);
    if (flags & DIAGONAL) add_scalars<DIAGONAL, IN_BOX>(own, share, flags, unit, v);
    else if (flags & PRECONDITIONED) add_scalars<PRECONDITIONED, IN_BOX>(own, share, flags, unit, v);
    else if (flags & WITH_D) add_scalars<WITH_D, IN_BOX>(own, share, flags, unit, v);
    else add_scalars<0, IN_BOX>(own, share, flags, unit, v);
}

// Whether float32 held a thread's squares, with room for y's to be far smaller than g's.
// Exact zeros, which are common at bounds, lose nothing.
template <typename T>
__device__ __forceinline__ bool in_range(const Running<T>& own) {
    T size = 0;
#pragma unroll
    for (int field = F; field < SCALARS; ++field) size += magnitude(own[field]);
    const bool g_fits = own[FREE_GMAX] == 0 || (own[SQUARES] > T(1e-20) && own[GG] > T(1e-20));
    return size < T(1e37) && g_fits && (own[F] == 0 || own[DD] > T(1e-30));
}

template <bool TAKES_BOX, typename T, typename R>
__device__ __forceinline__ void measure_scalars(Share share, int flags, T unit, double* partials,
                                                int blocks, const Vectors<T, R>& v) {
    Running<float> narrow;
    if constexpr (sizeof(T) < sizeof(double))
        add_scalars_of_kind<TAKES_BOX>(narrow, share, flags, unit, v);
    Running<double> own;
    if (sizeof(T) < sizeof(double) && in_range(narrow)) {
#pragma unroll
        for (int field = 0; field < SCALARS; ++field) own.set(field, narrow[field]);
    } else {
        add_scalars_of_kind<TAKES_BOX>(own, share, flags, double(unit), v);
    }
    double totals[SCALARS];
#pragma unroll
    for (int field = 0; field < SCALARS; ++field) totals[field] = own[field];
    merge_block(totals, F, [&](int field, double merged) { partials[field * blocks] = merged; });
}

// The products of COUNT pairs from slot `first` on, or of as many as there are.
template <int COUNT, bool IN_BOX, typename T, typename R>
__device__ __forceinline__ void measure_pairs(Share share, int flags, T unit, int first, int pairs,
                                              double* partials, int blocks, const Vectors<T, R>& v) {
    if constexpr (COUNT > 1)
        if (first + COUNT > pairs)
            return measure_pairs<COUNT - 1, IN_BOX>(share, flags, unit, first, pairs, partials,
                                                    blocks, v);
    R own[4 * COUNT] = {};
#pragma unroll 1
    for (long long i = share.first; i < share.n; i += share.stride) {
        const ProjectedTrial<T> at(v, i, flags, IN_BOX);
        const R g = unit * at.w * at.g, y = unit * at.w * (at.g - at.before);
        const R diagonal = flags & DIAGONAL ? v.diagonal[i] : R(1);
        const R dg = diagonal * g, dy = diagonal * y;
#pragma unroll
        for (int k = 0; k < COUNT; ++k) {
            const R kept_s = v.s[first + k][i], kept_y = v.y[first + k][i];
            own[k] += kept_s * g, own[COUNT + k] += kept_s * y;
            own[2 * COUNT + k] += kept_y * dg, own[3 * COUNT + k] += kept_y * dy;
        }
    }
    merge_block(own, 0, [&](int k, double merged) {
        partials[(SCALARS + k / COUNT * pairs + first + k % COUNT) * blocks] = merged;
    });
}

// Leaves block b's share of number k in partials[k * blocks + b]. Each share is the work of
// several neighbouring CUDA blocks, so that they find the gradient in cache: one for the scalars,
// and one for each tile of pairs.
// The code for bounds takes half of the time to compile this file, so a run may leave it out.
template <typename T, typename R, bool TAKES_BOX>
__global__ void __launch_bounds__(THREADS, 4)
measure(long long n, int flags, int pairs, int blocks, T unit, double* __restrict__ partials,
        const Vectors<T, R> v) {
    const int parts = gridDim.x / blocks, part = blockIdx.x % parts, block = blockIdx.x / parts;
    const Share share(n, block, blocks);
    if (part == 0) return measure_scalars<TAKES_BOX>(share, flags, unit, partials + block, blocks, v);
    const int first = (part - 1) * PAIRS_PER_TILE<R>;
    partials += block;
    if (TAKES_BOX && flags & BOUNDED)
        measure_pairs<PAIRS_PER_TILE<R>, TAKES_BOX>(share, flags, unit, first, pairs, partials,
                                                    blocks, v);
    else
        measure_pairs<PAIRS_PER_TILE<R>, false>(share, flags, unit, first, pairs, partials, blocks, v);
}

// Lets the shadow forget a little, and makes it the diagonal.
template <typename T, typename R>
__global__ void __launch_bounds__(THREADS) renew(long long n, const Vectors<T, R> v) {
    const Share share(n, blockIdx.x, gridDim.x);
    const R least = 1 / DIAGONAL_RANGE, most = DIAGONAL_RANGE;
    for (long long i = share.first; i < n; i += share.stride) {
        const R old = v.shadow[i], w = old * (R(1 - FORGETTING) + R(2 * FORGETTING) / (old + 1));
        v.diagonal[i] = v.shadow[i] = w < least ? least : w > most ? most : w;
    }
}

// As `measure`, for every y_i.D y_j.
template <typename T, typename R>
__global__ void __launch_bounds__(THREADS)
gram(long long n, int pairs, int blocks, double* __restrict__ partials, const Vectors<T, R> v) {
    const int tiles = (pairs + GRAM_TILE - 1) / GRAM_TILE, block = blockIdx.x / (tiles * tiles);
    const int top = blockIdx.x / tiles % tiles * GRAM_TILE, left = blockIdx.x % tiles * GRAM_TILE;
    if (top > left) return;
    const Share share(n, block, blocks);
    R own[GRAM_TILE * GRAM_TILE] = {};
    for (long long i = share.first; i < n; i += share.stride) {
        R rows[GRAM_TILE], columns[GRAM_TILE];
#pragma unroll
        for (int k = 0; k < GRAM_TILE; ++k) {
            rows[k] = v.diagonal[i] * v.y[top + k < pairs ? top + k : top][i];
            columns[k] = v.y[left + k < pairs ? left + k : left][i];
        }
#pragma unroll
        for (int k = 0; k < GRAM_TILE * GRAM_TILE; ++k)
            own[k] += rows[k / GRAM_TILE] * columns[k % GRAM_TILE];
    }
    merge_block(own, 0, [&](int k, double merged) {
        const int row = top + k / GRAM_TILE, column = left + k % GRAM_TILE;
        if (row > column || column >= pairs) return;
        partials[(row * pairs + column) * blocks + block] = merged;
        partials[(column * pairs + row) * blocks + block] = merged;
    });
}

// One warp for each number. f joins them here, so one transfer brings it all.
template <typename T>
__global__ void __launch_bounds__(WARP)
total(int blocks, int maxima, int has_f, double* __restrict__ numbers,
      const double* __restrict__ partials, const T* __restrict__ f) {
    const int field = blockIdx.x;
    double merged = 0;
    for (int block = threadIdx.x; block < blocks; block += WARP)
        merged = merge(field < maxima, merged, partials[field * blocks + block]);
    merged = merge_warp(field < maxima, merged);
    if (threadIdx.x == 0) numbers[field] = field == F && has_f ? *f : merged;
}

// `slot` is that of the pair to keep, or -1.
template <typename T, typename R>
__global__ void __launch_bounds__(THREADS, 2)
advance(long long n, int flags, int pairs, int slot, T* __restrict__ point, const Vectors<T, R> v,
        const Coefficients<T, R> c) {
    const Share share(n, blockIdx.x, gridDim.x);
    for (long long i = share.first; i < n; i += share.stride) {
        // All loads come first, so that they are in flight together.
        const Interval<T> box(v, i);
        const T here = v.x[i];
        const R diagonal = flags & DIAGONAL ? v.diagonal[i] : R(1);
        const R shadow = flags & UPDATE_SHADOW ? v.shadow[i] : R(1);
        const ProjectedTrial<T> at(v, i, flags, flags & BOUNDED);
        const T w = at.w, d = at.chord, stride = w * at.d;
        const T g = flags & PRECONDITIONED ? v.mg[i] : w * at.g;
        const T y = flags & PRECONDITIONED ? g - v.old_mg[i] : w * (at.g - at.before);
        R of_s = 0, of_y = 0;
#pragma unroll 4
        for (int k = 0; k < pairs; ++k)
            of_s += c.of_s[k] * v.s[k][i], of_y += c.of_kept_y[k] * v.y[k][i];

        T new_d = diagonal * (c.of_g * g + c.of_y * y + c.size * of_y) + c.size * of_s;
        if (c.of_d != 0) new_d += c.of_d * d;  // the old d may hold an inf
        if (slot >= 0) {
            const R s = v.s[slot][i] = c.d_factor * d, kept_y = v.y[slot][i] = c.y_factor * y;
            const R shrink = kept_y * kept_y * shadow - s * s / shadow + 1;
            if (flags & UPDATE_SHADOW) v.shadow[i] = shadow / larger(shrink, R(1 / MOST_GROWTH));
        }
        if (flags & SET_ANCHOR) v.anchor[i] = box.clip(along(here, c.anchor_step, stride));
        if (flags & PRECONDITIONED) v.old_mg[i] = c.slide != 0 ? g + c.slide * y : g;
        const T moved = box.clip(along(here, c.step, stride));
        if (flags & BOUNDED && (at.held || box.holds(moved, -new_d))) new_d = 0;
        v.x[i] = moved;
        // An infinite gradient may hold a variable, and then has no change.
        const T change = at.raw - at.raw_old;
        v.old_gradient[i] = c.slide != 0 && change - change == 0 ? at.raw + c.slide * change : at.raw;
        v.direction[i] = new_d;
        point[i] = box.clip(along(moved, c.next_step, w * new_d));
    }
}
