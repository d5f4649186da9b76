// Runs CUDA kernels on the CPU, with one fiber for each thread of a block.
//
// A warp runs as far as it can before the next one starts, first to last or last to first,
// so a missing barrier reads data that is not there yet in at least one of the two orders.
// The build defines KERNEL_SOURCE, a file name, and KERNELS, a list of EXPORT(...) items.

#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

struct Index { unsigned x; };
static Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr unsigned LANES = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 16;

enum Waiting { READY, AT_BARRIER, FINISHED };
struct Fiber {
    jmp_buf resume;  // much faster than swapcontext, which makes a system call
    bool started;
    Waiting waiting;
    unsigned shuffles;
    double offered[2];
    alignas(16) char stack[STACK_BYTES];
};
static Fiber fibers[MOST_THREADS];
static jmp_buf scheduler;
static std::function<void()> kernel_call;

__attribute__((noinline)) static void suspend(Waiting why) {
    fibers[threadIdx.x].waiting = why;
    if (!_setjmp(fibers[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

static void fiber_main() {
    for (;;) {
        kernel_call();
        suspend(FINISHED);
    }
}

__attribute__((noinline)) static void run_fiber(unsigned thread) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return;
    Fiber& fiber = fibers[threadIdx.x];
    if (fiber.started) _longjmp(fiber.resume, 1);
    fiber.started = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = fiber.stack;
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
}

static unsigned in_order(unsigned k, unsigned count, bool backwards) {
    return backwards ? count - 1 - k : k;
}

static void run_warp(unsigned warp, bool backwards) {
    for (bool busy = true; busy;) {
        busy = false;
        for (unsigned k = 0; k < LANES; ++k) {
            const unsigned thread = warp * LANES + in_order(k, LANES, backwards);
            if (fibers[thread].waiting == READY) run_fiber(thread), busy = true;
        }
    }
}

// False if some threads reach a barrier that others never do.
static bool run_block(bool backwards) {
    const unsigned threads = blockDim.x, warps = threads / LANES;
    for (unsigned t = 0; t < threads; ++t) fibers[t].shuffles = 0;
    for (;;) {
        for (unsigned t = 0; t < threads; ++t) fibers[t].waiting = READY;
        for (unsigned w = 0; w < warps; ++w) run_warp(in_order(w, warps, backwards), backwards);
        unsigned finished = 0;
        for (unsigned t = 0; t < threads; ++t) finished += fibers[t].waiting == FINISHED;
        if (finished) return finished == threads;
    }
}

}  // namespace emulator

static void __syncthreads() { emulator::suspend(emulator::AT_BARRIER); }

static double __shfl_down_sync(unsigned, double value, unsigned offset) {
    using namespace emulator;
    const unsigned thread = threadIdx.x, slot = fibers[thread].shuffles++ % 2;
    fibers[thread].offered[slot] = value;
    suspend(READY);
    return thread % LANES + offset < LANES ? fibers[thread + offset].offered[slot] : value;
}

template <typename T>
static T rsqrt(T value) { return 1 / sqrt(value); }

static void sincospi(double x, double* s, double* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }
static void sincospif(float x, float* s, float* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }

#include KERNEL_SOURCE

namespace emulator {

// A parameter's type as NumPy spells it, with a star for a pointer: "i8", "*f4", "V24".
template <typename T>
std::string spelling() {
    if constexpr (std::is_pointer_v<T>) return "*" + spelling<std::remove_pointer_t<T>>();
    else if constexpr (std::is_class_v<T>) return "V" + std::to_string(sizeof(T));
    else return (std::is_floating_point_v<T> ? "f" : "i") + std::to_string(sizeof(T));
}

template <typename... Parameters, size_t... K>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<K...>) {
    kernel(*static_cast<Parameters*>(arguments[K])...);
}

struct Kernel {
    std::string name, signature;
    std::function<void(void**)> run;

    template <typename... Parameters>
    Kernel(const char* name, void (*kernel)(Parameters...))
        : name(name), signature((... + (spelling<Parameters>() + " "))), run([kernel](void** a) {
              call(kernel, a, std::index_sequence_for<Parameters...>());
          }) {}
};

#define EXPORT(...) Kernel(#__VA_ARGS__, __VA_ARGS__),
static const std::vector<Kernel> kernels = {KERNELS};

}  // namespace emulator

extern "C" const char* signature(int kernel) { return emulator::kernels[kernel].signature.c_str(); }

extern "C" bool launch(int kernel, unsigned blocks, unsigned threads, void** arguments, bool backwards) {
    using namespace emulator;
    if (blocks == 0 || threads == 0 || threads % LANES || threads > MOST_THREADS) return false;
    gridDim.x = blocks, blockDim.x = threads;
    kernel_call = [&] { kernels[kernel].run(arguments); };
    for (unsigned b = 0; b < blocks; ++b) {
        blockIdx.x = in_order(b, blocks, backwards);
        if (!run_block(backwards)) return false;
    }
    return true;
}
