// What all kernels share. kernels.py sets Real, BLOCK, CHUNK and COLUMNS before this file.
// A vector has so many columns side by side, and thread t works on column t % COLUMNS.
//
// Blocks never talk to each other within a launch, and no sum is atomic, so every run gives the
// same bits.

#define WARP 32
#define WHOLE_WARP 0xffffffffu

// Left to itself, ptxas would spill in order to fit more blocks.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 2)

// Each thread takes every so-many-th of `count` items.
#define FOR_EACH(i, count)                                                    \
    for (long long i = (long long)blockIdx.x * BLOCK + threadIdx.x; i < (count); \
         i += (long long)gridDim.x * BLOCK)

// Every coefficient is real, so this is all the complex arithmetic that is needed.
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
__device__ inline bool operator!=(Complex a, Complex b) { return a.re != b.re || a.im != b.im; }

__device__ inline Real conjugate(Real a) { return a; }
__device__ inline Complex conjugate(Complex a) { return {a.re, -a.im}; }

// The real part of conj(a) b, in double precision whatever the vectors' own.
__device__ inline double dot(Real a, Real b) { return double(a) * double(b); }
__device__ inline double dot(Complex a, Complex b) { return dot(a.re, b.re) + dot(a.im, b.im); }

__device__ inline float shifted(float v, int by) { return __shfl_down_sync(WHOLE_WARP, v, by); }
__device__ inline double shifted(double v, int by) { return __shfl_down_sync(WHOLE_WARP, v, by); }
__device__ inline Complex shifted(Complex v, int by) {
    return {shifted(v.re, by), shifted(v.im, by)};
}

struct Plus {
    template <class T>
    __device__ T operator()(T a, T b) const { return a + b; }
};
struct Greater {
    __device__ double operator()(double a, double b) const { return a > b ? a : b; }
};

// The result is valid in the warp's first thread of each column. The whole warp must call it.
template <class T, class Join>
__device__ inline T over_warp(T v, Join join) {
#pragma unroll
    for (int by = WARP / 2; by >= COLUMNS; by /= 2) v = join(v, shifted(v, by));
    return v;
}

// Joins each of the threads' values over the block. That of value k in column c goes into
// results[(k * COLUMNS + c) * gridDim.x + blockIdx.x].
template <int COUNT, class Join>
__device__ inline void over_block(const double (&values)[COUNT], Join join, double* results) {
    __shared__ double of_warp[COUNT * COLUMNS][BLOCK / WARP];
#pragma unroll
    for (int k = 0; k < COUNT; ++k) {
        const double joined = over_warp(values[k], join);
        const int lane = threadIdx.x % WARP;
        if (lane < COLUMNS) of_warp[k * COLUMNS + lane][threadIdx.x / WARP] = joined;
    }
    __syncthreads();
    for (int k = threadIdx.x; k < COUNT * COLUMNS; k += BLOCK) {
        double joined = of_warp[k][0];
        for (int warp = 1; warp < BLOCK / WARP; ++warp) joined = join(joined, of_warp[k][warp]);
        results[(long long)k * gridDim.x + blockIdx.x] = joined;
    }
}
