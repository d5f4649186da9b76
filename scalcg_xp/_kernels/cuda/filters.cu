// The passes around one real FFT over all axes, which make it a filter of cosines, sines or a
// Fourier series along each (Makhoul, 1980). _metrics/kinds/grid/transforms.py is the reference.

constexpr int FIXED = 1, PERIODIC = 2;  // edges; 0 is a free one

// An array is (outer, the filtered axes, inner). The FFT has (outer * inner, the filtered axes).
struct Grid {
    unsigned size, cells, inner, batches;  // all entries; those along the filtered axes
    unsigned period, repeats;              // of the scales over space, and of each of them
    unsigned lengths[3];
    int edges[3];
};

// Where entry i lies in the FFT's array: even places go first, and odd ones last in reverse.
// Sines are the cosines, in reverse order, of entries with alternating signs.
template <int AXES>
__device__ __forceinline__ unsigned place(const Grid& grid, unsigned i, bool& is_negated) {
    const unsigned channel = i % grid.inner;
    unsigned rest = i / grid.inner, at = 0, stride = 1;
    is_negated = false;
#pragma unroll
    for (int a = AXES - 1; a >= 0; --a) {
        const unsigned m = grid.lengths[a], j = rest % m;
        rest /= m;
        at += stride * (grid.edges[a] == PERIODIC ? j : j % 2 ? m - 1 - j / 2 : j / 2);
        is_negated ^= grid.edges[a] == FIXED && j % 2;
        stride *= m;
    }
    return (rest * grid.inner + channel) * grid.cells + at;
}

template <typename T>
__device__ __forceinline__ T scale_at(const Grid& grid, const T* scales, unsigned i, bool is_negated) {
    const T scale = grid.period ? scales[i % grid.period / grid.repeats] : T(1);
    return is_negated ? -scale : scale;
}

template <typename A, typename T, int AXES>
__global__ void pack(Grid grid, A factor, const A* in, const T* scales, T* out) {
    const unsigned i = blockIdx.x * THREADS + threadIdx.x;
    if (i >= grid.size) return;
    bool is_negated;
    const unsigned at = place<AXES>(grid, i, is_negated);
    out[at] = T(factor * in[i]) * scale_at(grid, scales, i, is_negated);
}

template <typename A, typename T, int AXES>
__global__ void unpack(Grid grid, A factor, const T* in, const T* scales, A* out) {
    const unsigned i = blockIdx.x * THREADS + threadIdx.x;
    if (i >= grid.size) return;
    bool is_negated;
    const unsigned at = place<AXES>(grid, i, is_negated);
    out[i] = factor * A(in[at] * scale_at(grid, scales, i, is_negated));
}

__device__ __forceinline__ void turn_of(float half_turns, float& c, float& s) { sincospif(half_turns, &s, &c); }
__device__ __forceinline__ void turn_of(double half_turns, double& c, double& s) { sincospi(half_turns, &s, &c); }

// The FFT's numbers at a frequency and at its mirror images, which give as many real coefficients.
// Bit a of a corner's number negates the frequency along axis a or, once mixed, takes the second
// coefficient of that axis.
template <typename T, int AXES>
struct Corners {
    static constexpr int COUNT = 1 << AXES, STORED = COUNT / 2;  // the FFT omits the other half
    unsigned at[STORED], index[COUNT], waves, batch;
    bool is_first[COUNT];  // no earlier corner has the same coefficient
    T c[STORED], s[STORED], re[COUNT], im[COUNT], weight;

    __device__ __forceinline__ Corners(const Grid& grid, unsigned rest) {
        unsigned stride = 1;
        waves = 1, weight = T(1) / (T(grid.cells) * COUNT * COUNT);
#pragma unroll
        for (int n = 0; n < COUNT; ++n) index[n] = 0, is_first[n] = true;
#pragma unroll
        for (int n = 0; n < STORED; ++n) at[n] = 0, c[n] = 1, s[n] = 0;
#pragma unroll
        for (int a = AXES - 1; a >= 0; --a) {
            const unsigned m = grid.lengths[a], k = rest % (m / 2 + 1), mirror = k ? m - k : 0;
            const int edge = grid.edges[a];
            rest /= m / 2 + 1;
            const bool is_single = k == mirror;
            unsigned first = k, second = mirror;
            if (edge == FIXED) first = m - 1 - k, second = m - 1 - mirror;
            if (edge == PERIODIC) first = k ? 2 * k - 1 : 0, second = is_single ? first : 2 * k;
            if (k && !(is_single && edge == PERIODIC)) weight *= 2;
            T cosine, sine;
            turn_of(edge == PERIODIC ? T(0) : -T(k) / (2 * T(m)), cosine, sine);
#pragma unroll
            for (int n = 0; n < COUNT; ++n) {
                const bool is_mirrored = n >> a & 1;
                index[n] += stride * (is_mirrored ? second : first);
                is_first[n] &= !(is_mirrored && is_single);
                if (n >= STORED) continue;
                const T own = is_mirrored ? -sine : sine, real = c[n] * cosine - s[n] * own;
                s[n] = c[n] * own + s[n] * cosine, c[n] = real;
                at[n] += waves * (is_mirrored ? mirror : k);
            }
            stride *= m, waves *= a == AXES - 1 ? m / 2 + 1 : m;
        }
        batch = rest;
    }

    __device__ __forceinline__ void load(const T* own) {
#pragma unroll
        for (int n = 0; n < STORED; ++n) {
            const T x = own[2ull * at[n]], y = own[2ull * at[n] + 1];
            re[n] = re[COUNT - 1 - n] = c[n] * x - s[n] * y;
            im[n] = c[n] * y + s[n] * x, im[COUNT - 1 - n] = -im[n];
        }
        mix();
    }

    // Sums and differences along each axis. Twice gives COUNT times the start.
    __device__ __forceinline__ void mix() {
#pragma unroll
        for (int bit = 1; bit < COUNT; bit *= 2)
#pragma unroll
            for (int n = 0; n < COUNT; ++n) {
                if (n & bit) continue;
                const T x = re[n] - re[n | bit], y = im[n] - im[n | bit];
                re[n] += re[n | bit], im[n] += im[n | bit];
                re[n | bit] = x, im[n | bit] = y;
            }
    }
};

// Multiplies each coefficient by its entry of p, and by the factor that the inverse FFT leaves out.
template <typename T, int AXES>
__global__ void filter(Grid grid, T* waves, const T* p) {
    Corners<T, AXES> z(grid, blockIdx.x * THREADS + threadIdx.x);
    if (z.batch >= grid.batches) return;
    T* own = waves + 2ull * z.batch * z.waves;
    z.load(own);
    const T norm = T(1) / (T(grid.cells) * (1 << AXES));
#pragma unroll
    for (int n = 0; n < (1 << AXES); ++n) {
        const T factor = norm * p[z.index[n]];
        z.re[n] *= factor, z.im[n] *= factor;
    }
    z.mix();
#pragma unroll
    for (int n = 0; n < (1 << AXES) / 2; ++n) {
        own[2ull * z.at[n]] = z.c[n] * z.re[n] + z.s[n] * z.im[n];
        own[2ull * z.at[n] + 1] = z.c[n] * z.im[n] - z.s[n] * z.re[n];
    }
}

// The squares of the orthonormal coefficients, summed over the batches in order.
template <typename T, int AXES>
__global__ void squares(Grid grid, const T* waves, T* out) {
    Corners<T, AXES> z(grid, blockIdx.x * THREADS + threadIdx.x);
    if (z.batch) return;
    T sums[1 << AXES] = {};
    for (unsigned batch = 0; batch < grid.batches; ++batch) {
        z.load(waves + 2ull * batch * z.waves);
#pragma unroll
        for (int n = 0; n < (1 << AXES); ++n) sums[n] += z.weight * z.re[n] * z.re[n] + z.weight * z.im[n] * z.im[n];
    }
#pragma unroll
    for (int n = 0; n < (1 << AXES); ++n)
        if (z.is_first[n]) out[z.index[n]] = sums[n];
}
