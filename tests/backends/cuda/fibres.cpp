// Runs a grid on the CPU, a fibre to each CUDA thread.
//
// A warp runs alone until it reaches a barrier, so warps are as far out of step as CUDA allows,
// and a missing barrier shows. Threads that part ways at a barrier or a shuffle are an error.
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "device.h"

Dim threadIdx, blockIdx, gridDim;

namespace {
constexpr int WARP = 32, MOST = 1024, STACK = 1 << 16;
enum State { SHUFFLE, BARRIER, DONE };

struct Fibre {
    void* jump[5];
    bool started;
    State state;
    int turn;
    double offered[2];
    char stack[STACK];
} fibres[MOST];

void* scheduler[5];
void (*kernel)(void**);
void** arguments;
bool votes, outcome;

[[gnu::noipa]] void leap(void** to) { __builtin_longjmp(to, 1); }

[[gnu::noipa]] void pause(State state) {
    Fibre& self = fibres[threadIdx.x];
    self.state = state;
    if (!__builtin_setjmp(self.jump)) leap(scheduler);
}

void live() {
    for (;;) {
        kernel(arguments);
        pause(DONE);
    }
}

[[gnu::noipa]] void resume(int thread) {
    Fibre& fibre = fibres[threadIdx.x = thread];
    if (__builtin_setjmp(scheduler)) return;
    if (fibre.started) leap(fibre.jump);
    static ucontext_t context;
    fibre.started = true;
    getcontext(&context);
    context.uc_stack = {fibre.stack, 0, STACK};
    makecontext(&context, live, 0);
    setcontext(&context);
}

bool agree(int first, int count) {
    for (int k = 1; k < count; ++k)
        if (fibres[first + k].state != fibres[first].state) return false;
    return true;
}

bool run_block(int threads, bool reversed) {
    for (int k = 0; k < threads; ++k) fibres[k].turn = 0;
    do {
        for (int w = 0; w < threads; w += WARP) {
            const int first = reversed ? threads - WARP - w : w;
            do {
                for (int k = 0; k < WARP; ++k) resume(first + (reversed ? WARP - 1 - k : k));
                if (!agree(first, WARP)) return false;
            } while (fibres[first].state == SHUFFLE);
        }
        if (!agree(0, threads)) return false;
        outcome = votes, votes = false;
    } while (fibres[0].state != DONE);
    return true;
}
}  // namespace

void __syncthreads() { pause(BARRIER); }

bool __syncthreads_or(bool vote) {
    votes |= vote;
    pause(BARRIER);
    return outcome;
}

double exchange(double value, int by) {
    const int thread = threadIdx.x, slot = fibres[thread].turn ^= 1;
    fibres[thread].offered[slot] = value;
    pause(SHUFFLE);
    return thread % WARP + by < WARP ? fibres[thread + by].offered[slot] : value;
}

// CuPy compiles with -ftz=true, which flushes float's denormals. The processor's mode flushes
// double's too, so it is set only for kernels in single precision.
extern "C" void flush_denormals(bool on) {
#ifdef __SSE__
    _mm_setcsr(on ? _mm_getcsr() | 0x8040 : _mm_getcsr() & ~0x8040);
#endif
}

extern "C" bool launch(void (*entry)(void**), void** values, int blocks, int threads, bool reversed) {
    kernel = entry, arguments = values, gridDim.x = blocks;
    for (int b = 0; b < blocks; ++b) {
        blockIdx.x = reversed ? blocks - 1 - b : b;
        if (!run_block(threads, reversed)) {
            for (Fibre& fibre : fibres) fibre.started = false;
            return false;
        }
    }
    return true;
}
