// What a kernel needs of CUDA, so that g++ can compile its source unchanged. See fibres.cpp.
#pragma once

struct Dim {
    unsigned x;
};
extern Dim threadIdx, blockIdx, gridDim;

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

void __syncthreads();
double exchange(double value, int by, int width);

inline double __shfl_down_sync(unsigned, double v, int by, int width) { return exchange(v, by, width); }
inline float __shfl_down_sync(unsigned, float v, int by, int width) { return exchange(v, by, width); }
