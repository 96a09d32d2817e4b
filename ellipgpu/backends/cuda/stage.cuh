// The parts of a fused kernel. kernels.py sets Real and BLOCK before this file, and
// writes the kernel after it: a stage's few lines inside FOR_EACH_TILE.
//
// Blocks never talk to each other. Each leaves its own sums, which the host adds up from the one
// copy that an iteration makes anyway, so there are no atomics and every run gives the same bits.

#define WARP 32
#define WHOLE_WARP 0xffffffffu

// Every coefficient is real, so this is all the complex arithmetic that a stage needs.
struct alignas(2 * sizeof(Real)) Complex {
    Real re, im;
};

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Complex operator-(Complex a) { return {-a.re, -a.im}; }
__device__ inline Complex operator*(Real k, Complex a) { return {k * a.re, k * a.im}; }
__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// The real part of conj(a) b, in double precision whatever the vectors' own.
__device__ inline double dot(Real a, Real b) { return double(a) * double(b); }
__device__ inline double dot(Complex a, Complex b) { return dot(a.re, b.re) + dot(a.im, b.im); }

__device__ inline float shifted(float v, int by, int width) {
    return __shfl_down_sync(WHOLE_WARP, v, by, width);
}
__device__ inline double shifted(double v, int by, int width) {
    return __shfl_down_sync(WHOLE_WARP, v, by, width);
}
__device__ inline Complex shifted(Complex v, int by, int width) {
    return {shifted(v.re, by, width), shifted(v.im, by, width)};
}

// The sum over each group of `width` neighbouring threads, valid in the group's first.
// The whole warp must call it.
template <class T>
__device__ inline T group_sum(T v, int width) {
    for (int by = width / 2; by > 0; by /= 2) v = v + shifted(v, by, width);
    return v;
}

// A block takes `height` rows at a time. The bounds are the same for all its threads, so the body
// may hold barriers. Thread t owns row `top + t`, if t < height and there is such a row.
#define FOR_EACH_TILE(top, rows, height)                        \
    for (long long top = (long long)blockIdx.x * height; top < rows; \
         top += (long long)gridDim.x * height)

// Returns to each thread its own row of Av. `width` threads, a power of two, share a row, so that
// they read its entries side by side; the results change hands through `tile`.
template <class Entry, class Index, class Number>
__device__ inline Number csr_product(const Index* __restrict__ indptr,
                                     const Index* __restrict__ indices,
                                     const Entry* __restrict__ data, int width,
                                     const Number* __restrict__ v, long long top, long long rows,
                                     int height, Number* tile) {
    const int lane = threadIdx.x % width;
    for (int first = 0; first < height; first += BLOCK / width) {
        const int slot = first + threadIdx.x / width;
        Number sum = {};
        if (slot < height && top + slot < rows) {
            const long long end = indptr[top + slot + 1];
            for (long long k = (long long)indptr[top + slot] + lane; k < end; k += width)
                sum = sum + data[k] * v[indices[k]];
        }
        sum = group_sum(sum, width);
        if (lane == 0) tile[slot] = sum;
    }
    __syncthreads();
    Number own = {};
    if (threadIdx.x < height) own = tile[threadIdx.x];
    __syncthreads();  // before the next product overwrites the tile
    return own;
}

// Adds up each of the threads' sums over the block, into partial[k * gridDim.x + blockIdx.x].
template <int COUNT>
__device__ inline void block_sums(const double (&sums)[COUNT], double* partial) {
    __shared__ double of_warp[COUNT][BLOCK / WARP];
#pragma unroll
    for (int k = 0; k < COUNT; ++k) {
        const double total = group_sum(sums[k], WARP);
        if (threadIdx.x % WARP == 0) of_warp[k][threadIdx.x / WARP] = total;
    }
    __syncthreads();
    for (int k = threadIdx.x; k < COUNT; k += BLOCK) {
        double total = 0;
        for (int warp = 0; warp < BLOCK / WARP; ++warp) total += of_warp[k][warp];
        partial[(long long)k * gridDim.x + blockIdx.x] = total;
    }
}
