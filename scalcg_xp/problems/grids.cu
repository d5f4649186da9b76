// The grid problems, as _grids.py defines them. They are compiled after sums.cu.
//
// A block takes a tile of THREADS columns by ROWS rows. Each thread walks down one column and
// keeps the rows that it has seen, so x comes from memory about once.

constexpr int ROWS = 32;  // as in _fused.py

// A point and its neighbours in the row. The border is zero.
template <typename T>
struct Row { T west, centre, east; };

// The edges of the grid that a point lies on.
struct Edges { bool west, east, north, south; };

template <typename T>
struct Local { T f, g; };

// A problem is five coefficients for a column, and what it makes of a point and its neighbours.
template <typename T>
struct Diffusion {
    T west, east, vertical, load, heat;

    __device__ Local<T> at(Row<T> above, Row<T> here, Row<T> below, Edges) const {
        // Differences of neighbours come first, since they are exact in float32.
        const T u = here.centre, across = west * (u - here.west) - east * (here.east - u);
        const T g = across + vertical * ((u - above.centre) - (below.centre - u)) - load;
        const T burnt = heat != 0 ? heat * exp(u) : T(0);
        return {u * (g - load) / 2 - burnt, g - burnt};
    }
};

template <typename T>
struct Design {
    T per_x, per_y, low, high, area;

    // For a triangle whose sides rise by a and b: psi, and half of psi'(t) / t.
    __device__ Local<T> triangle(T a, T b) const {
        const T squares = (a * per_x) * (a * per_x) + (b * per_y) * (b * per_y);
        const T clamped = fmin(fmax(squares, low * low), high * high), inverse = rsqrt(clamped);
        return {low * (inverse * squares + (clamped * inverse - low)), low * inverse};
    }

    // Six triangles meet at a point. Each is named for where its right angle is.
    __device__ Local<T> at(Row<T> above, Row<T> here, Row<T> below, Edges on) const {
        const T u = here.centre, to_west = u - here.west, to_east = u - here.east;
        const T to_north = u - above.centre, to_south = u - below.centre;
        const Local<T> lower = triangle(to_east, to_south), upper = triangle(to_west, to_north);
        const Local<T> west = triangle(to_west, below.west - here.west);
        const Local<T> east = triangle(to_east, above.east - here.east);
        const Local<T> north = triangle(above.east - above.centre, to_north);
        const Local<T> south = triangle(below.west - below.centre, to_south);
        const T across = to_west * (west.g + upper.g) + to_east * (east.g + lower.g);
        const T down = to_north * (north.g + upper.g) + to_south * (south.g + lower.g);
        // A right angle on the border has no thread of its own.
        const T psi = lower.f + upper.f + (on.west ? west.f : 0) + (on.east ? east.f : 0) +
                      (on.north ? north.f : 0) + (on.south ? south.f : 0);
        return {area * (psi / 2 + u), area * (per_x * per_x * across + per_y * per_y * down) + area};
    }
};

// Writes the tile's part of g, and its share of f.
template <typename Problem, typename T>
__device__ __forceinline__ void sweep(int nx, int ny, const T* __restrict__ coefficients,
                                      const T* __restrict__ x, T* __restrict__ g, double* shares) {
    const int tiles_across = (nx + THREADS - 1) / THREADS, top = blockIdx.x / tiles_across * ROWS;
    const int i = blockIdx.x % tiles_across * THREADS + threadIdx.x;
    double f[1] = {0};
    if (i < nx) {
        const T* c = coefficients + i;
        const Problem problem = {c[0], c[nx], c[2 * nx], c[3 * nx], c[4 * nx]};
        const auto row = [&](int j) -> Row<T> {
            if (j < 0 || j >= ny) return {0, 0, 0};
            const T* point = x + (long long)j * nx + i;
            return {i > 0 ? point[-1] : 0, point[0], i + 1 < nx ? point[1] : 0};
        };
        Row<T> above = row(top - 1), here = row(top);
        const int bottom = top + ROWS < ny ? top + ROWS : ny;
#pragma unroll 4
        for (int j = top; j < bottom; ++j) {
            const Row<T> below = row(j + 1);
            const Local<T> own = problem.at(above, here, below, {i == 0, i == nx - 1, j == 0, j == ny - 1});
            g[(long long)j * nx + i] = own.g, f[0] += own.f;
            above = here, here = below;
        }
    }
    merge_block(f, 0, [&](int, double merged) { shares[blockIdx.x] = merged; });
}

template <typename T>
__global__ void __launch_bounds__(THREADS)
diffusion(int nx, int ny, const T* coefficients, const T* __restrict__ x, T* __restrict__ g,
          double* shares) {
    sweep<Diffusion<T>>(nx, ny, coefficients, x, g, shares);
}

template <typename T>
__global__ void __launch_bounds__(THREADS)
design(int nx, int ny, const T* coefficients, const T* __restrict__ x, T* __restrict__ g,
       double* shares) {
    sweep<Design<T>>(nx, ny, coefficients, x, g, shares);
}

// One block.
template <typename T>
__global__ void __launch_bounds__(THREADS)
add_up(int blocks, double offset, const double* shares, T* f) {
    double own[1] = {0};
    for (int block = threadIdx.x; block < blocks; block += THREADS) own[0] += shares[block];
    merge_block(own, 0, [&](int, double merged) { *f = merged + offset; });
}
