// Passes over a graph. portable/graphs.py says what each gives.
// A thread takes one column of one row. A row with very many entries gets a whole warp.

constexpr int LONG_ROW = 1024;
constexpr int FIRST = 0, RESIDUAL = 1;

__device__ __forceinline__ long long own_item() {
    return (long long)blockIdx.x * THREADS + threadIdx.x;
}

// Calls add(entry, column, totals) for each entry of a row, and then finish(row, column, totals).
template <typename T, int COUNT, typename Add, typename Finish>
__device__ __forceinline__ void for_own_item(const int* starts, int rows, int columns,
                                             bool is_maximum, Add add, Finish finish) {
    const long long items = (long long)rows * columns, item = own_item();
    if (item < items) {
        const int row = item / columns, column = item - (long long)row * columns;
        const int first = starts[row], last = starts[row + 1];
        if (last - first <= LONG_ROW) {
            T totals[COUNT] = {};
            for (int entry = first; entry < last; ++entry) add(entry, column, totals);
            finish(row, column, totals);
        }
    }
    const int lane = threadIdx.x % WARP;
    const long long begin = item - lane, end = begin + WARP < items ? begin + WARP : items;
    if (begin >= end || starts[(end - 1) / columns + 1] - starts[begin / columns] <= LONG_ROW) return;
    for (long long shared = begin; shared < end; ++shared) {
        const int row = shared / columns, column = shared - (long long)row * columns;
        const int first = starts[row], last = starts[row + 1];
        if (last - first <= LONG_ROW) continue;
        T totals[COUNT] = {};
        for (int entry = first + lane; entry < last; entry += WARP) add(entry, column, totals);
#pragma unroll
        for (int k = 0; k < COUNT; ++k) totals[k] = T(merge_warp(is_maximum, totals[k]));
        if (lane == 0) finish(row, column, totals);
    }
}

// Without `gathers`, the values already lie in the order of the entries.
template <typename T>
__global__ void __launch_bounds__(THREADS)
sums(int rows, int columns, int is_maximum, int gathers, const int* starts, const int* index,
     const T* values, T* out) {
    for_own_item<T, 1>(
        starts, rows, columns, is_maximum,
        [=](int entry, int column, T* total) {
            const T term = values[(long long)(gathers ? index[entry] : entry) * columns + column];
            *total = is_maximum ? larger(*total, term) : *total + term;
        },
        [=](int row, int column, T* total) { out[(long long)row * columns + column] = *total; });
}

template <typename T, int SIDE>
__global__ void __launch_bounds__(THREADS)
jacobi(int rows, int columns, int stage, T rest, const int* starts, const int* others,
       const T* springs, const T* relaxation, const T* r, const T* z, T* out) {
    const auto place = [=](long long row, int k, int column) {
        return (row * SIDE + k) * columns + column;
    };
    const auto finish = [=](int row, int column, T* pull) {
#pragma unroll
        for (int p = 0; p < SIDE; ++p)
            pull[p] += (stage == RESIDUAL ? rest : T(1)) * r[place(row, p, column)];
#pragma unroll
        for (int p = 0; p < SIDE; ++p) {
            T value = pull[p];
            if (stage != RESIDUAL) {
                value = stage == FIRST ? T(0) : rest * z[place(row, p, column)];
#pragma unroll
                for (int q = 0; q < SIDE; ++q)
                    value += relaxation[((long long)row * SIDE + p) * SIDE + q] * pull[q];
            }
            out[place(row, p, column)] = value;
        }
    };
    if (stage == FIRST) {
        T pull[SIDE] = {};
        const long long item = own_item();
        if (item < (long long)rows * columns) finish(item / columns, item % columns, pull);
        return;
    }
    const auto add = [=](int entry, int column, T* pull) {
#pragma unroll
        for (int q = 0; q < SIDE; ++q) {
            const T far = z[place(others[entry], q, column)];
#pragma unroll
            for (int p = 0; p < SIDE; ++p)
                pull[p] += springs[((long long)entry * SIDE + p) * SIDE + q] * far;
        }
    };
    for_own_item<T, SIDE>(starts, rows, columns, false, add, finish);
}

template <typename T>
__global__ void __launch_bounds__(THREADS)
correct(int rows, int columns, int coarse_rows, const int* group, const T* coarse, T* z) {
    const long long item = own_item(), row = item / columns;
    if (row < rows && group[row] < coarse_rows)
        z[item] += coarse[(long long)group[row] * columns + item - row * columns];
}
