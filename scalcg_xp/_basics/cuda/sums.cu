// Sums over a block, for every module of kernels. No headers, so NVRTC needs no toolkit beside it.
// Every sum has a fixed order, and there are no atomics.

constexpr int THREADS = 256, WARP = 32, WARPS = THREADS / WARP;  // as in modules.py

// fmax would drop a NaN.
template <typename A>
__device__ __forceinline__ A larger(A a, A b) { return b > a || b != b ? b : a; }

__device__ __forceinline__ double merge(bool is_maximum, double a, double b) {
    if (is_maximum) return larger(a, b);
    return a + b;
}

// The result is in lane 0.
__device__ __forceinline__ double merge_warp(bool is_maximum, double value) {
#pragma unroll
    for (int offset = WARP / 2; offset > 0; offset /= 2)
        value = merge(is_maximum, value, __shfl_down_sync(0xffffffffu, value, offset));
    return value;
}

__shared__ double staging[WARPS][THREADS];

// Merges each of `own` over the block, and calls deliver(k, result) in one thread. A warp takes
// a field, which needs a quarter of the additions that shuffling every field in every warp does.
template <int COUNT, typename A, typename Deliver>
__device__ __forceinline__ void merge_block(const A (&own)[COUNT], int maxima, Deliver deliver) {
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
#pragma unroll
    for (int first = 0; first < COUNT; first += WARPS) {
#pragma unroll
        for (int k = 0; k < WARPS; ++k)
            if (first + k < COUNT) staging[k][threadIdx.x] = own[first + k];
        __syncthreads();
        if (first + warp < COUNT) {
            const bool is_maximum = first + warp < maxima;
            double merged = staging[warp][lane];
#pragma unroll
            for (int k = 1; k < WARPS; ++k)
                merged = merge(is_maximum, merged, staging[warp][k * WARP + lane]);
            merged = merge_warp(is_maximum, merged);
            if (lane == 0) deliver(first + warp, merged);
        }
        __syncthreads();
    }
}
