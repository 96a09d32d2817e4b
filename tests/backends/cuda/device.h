// What a kernel needs of CUDA, so that g++ can compile its source unchanged. See fibres.cpp.
#pragma once

extern "C" {
double sqrt(double), fabs(double), nan(const char*);
}

struct Dim {
    unsigned x;
};
extern Dim threadIdx, blockIdx, gridDim;

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

void __syncthreads();
bool __syncthreads_or(bool vote);
double exchange(double value, int by);

inline double __shfl_down_sync(unsigned, double v, int by) { return exchange(v, by); }
inline float __shfl_down_sync(unsigned, float v, int by) { return exchange(v, by); }

inline unsigned __float_as_uint(float a) {
    unsigned bits;
    __builtin_memcpy(&bits, &a, sizeof bits);
    return bits;
}

// A fibre is never interrupted.
inline unsigned long long atomicCAS(unsigned long long* word, unsigned long long expected,
                                    unsigned long long wanted) {
    const unsigned long long found = *word;
    if (found == expected) *word = wanted;
    return found;
}
