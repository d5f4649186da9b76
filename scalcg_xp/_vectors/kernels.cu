// The fused CUDA kernels. No headers, so NVRTC needs no toolkit beside it.
// Every sum has a fixed order for a given n, and there are no atomics.

// These must match fused_cuda.py.
constexpr int THREADS = 256;
constexpr int SCALED = 1, USE_PAIR = 2, KEEP_PAIR = 4, SET_ANCHOR = 8;
// The fields of a Reading, in order.
enum { GMAX, SCALED_GMAX, F, SLOPE, GG, GY, GD, YY, YD, DD, GP, GQ, YP, YQ, DP, DQ, FIELDS };

constexpr int WARP = 32;

__device__ __forceinline__ long long first_index() {
    return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}

__device__ __forceinline__ long long grid_stride() { return (long long)gridDim.x * blockDim.x; }

// fmax would drop a NaN.
__device__ __forceinline__ double larger(double a, double b) { return b > a || b != b ? b : a; }

__device__ __forceinline__ double merge(int field, double a, double b) {
    return field < F ? larger(a, b) : a + b;
}

// The result is in lane 0.
__device__ __forceinline__ double merge_warp(int field, double value) {
#pragma unroll
    for (int offset = WARP / 2; offset > 0; offset /= 2)
        value = merge(field, value, __shfl_down_sync(0xffffffffu, value, offset));
    return value;
}

// An explicit fma rounds alike in every kernel, so an accepted x is the evaluated one.
__device__ __forceinline__ float along(float x, float step, float d) { return fmaf(step, d, x); }
__device__ __forceinline__ double along(double x, double step, double d) { return fma(step, d, x); }

template <typename T>
__global__ void __launch_bounds__(THREADS)
trial(long long n, int flags, T step, T* __restrict__ point, const T* __restrict__ x,
      const T* __restrict__ d, const T* __restrict__ scale) {
    for (long long i = first_index(); i < n; i += grid_stride())
        point[i] = along(x[i], step, flags & SCALED ? scale[i] * d[i] : d[i]);
}

// Leaves each block's share of field k in partials[k * gridDim.x + blockIdx.x].
template <typename T>
__global__ void __launch_bounds__(THREADS)
measure(long long n, int flags, double* __restrict__ partials, const T* __restrict__ gradient,
        const T* __restrict__ old_gradient, const T* __restrict__ direction,
        const T* __restrict__ kept_p, const T* __restrict__ kept_q, const T* __restrict__ scale) {
    double own[FIELDS] = {};
    for (long long i = first_index(); i < n; i += grid_stride()) {
        double g = gradient[i], old = old_gradient[i], y = g - old;
        const double d = direction[i];
        own[GMAX] = larger(own[GMAX], fabs(g));
        if (flags & SCALED) {
            const double w = scale[i];
            g *= w, old *= w, y *= w;
            own[SCALED_GMAX] = larger(own[SCALED_GMAX], fabs(g));
        }
        own[SLOPE] += old * d;
        own[GG] += g * g, own[GY] += g * y, own[GD] += g * d;
        own[YY] += y * y, own[YD] += y * d, own[DD] += d * d;
        if (flags & USE_PAIR) {
            const double p = kept_p[i], q = kept_q[i];
            own[GP] += g * p, own[GQ] += g * q;
            own[YP] += y * p, own[YQ] += y * q;
            own[DP] += d * p, own[DQ] += d * q;
        }
    }
    if (!(flags & SCALED)) own[SCALED_GMAX] = own[GMAX];

    __shared__ double of_warp[THREADS / WARP][FIELDS];
#pragma unroll
    for (int field = 0; field < FIELDS; ++field) {
        const double merged = merge_warp(field, own[field]);
        if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP][field] = merged;
    }
    __syncthreads();
    if (threadIdx.x < FIELDS) {
        const int field = threadIdx.x;
        double merged = 0;
        for (int warp = 0; warp < THREADS / WARP; ++warp)
            merged = merge(field, merged, of_warp[warp][field]);
        partials[field * gridDim.x + blockIdx.x] = merged;
    }
}

// One warp for each field. f joins the reading here, so one transfer brings it all.
template <typename T>
__global__ void __launch_bounds__(WARP)
total(int blocks, int has_f, double* __restrict__ reading, const double* __restrict__ partials,
      const T* __restrict__ f) {
    const int field = blockIdx.x;
    double merged = 0;
    for (int block = threadIdx.x; block < blocks; block += WARP)
        merged = merge(field, merged, partials[field * blocks + block]);
    merged = merge_warp(field, merged);
    if (threadIdx.x == 0) reading[field] = field == F && has_f ? *f : merged;
}

template <typename T>
__global__ void __launch_bounds__(THREADS)
advance(long long n, int flags, T step, T slide, T next_step, T anchor_step, T of_g, T of_y,
        T of_d, T of_p, T of_q, T* __restrict__ point, T* __restrict__ x,
        T* __restrict__ old_gradient, T* __restrict__ direction, const T* __restrict__ gradient,
        T* __restrict__ kept_p, T* __restrict__ kept_q, T* __restrict__ anchor,
        const T* __restrict__ scale) {
    for (long long i = first_index(); i < n; i += grid_stride()) {
        const T w = flags & SCALED ? scale[i] : T(1);
        const T here = x[i], d = direction[i], g = gradient[i], y = g - old_gradient[i];
        T turned = of_g * (w * g) + of_y * (w * y);
        if (of_d != 0) turned += of_d * d;
        if (flags & USE_PAIR) turned += of_p * kept_p[i] + of_q * kept_q[i];
        if (flags & KEEP_PAIR) kept_p[i] = d, kept_q[i] = w * y;
        if (flags & SET_ANCHOR) anchor[i] = along(here, anchor_step, w * d);
        const T moved = along(here, step, w * d);
        x[i] = moved;
        old_gradient[i] = slide != 0 ? g + slide * y : g;
        direction[i] = turned;
        point[i] = along(moved, next_step, w * turned);
    }
}
