/* Runs a grid block after block. If a kernel's threads ever wait, each is a fiber.

   A warp runs as far as it can before the next one starts, first to last or last to first. So a
   missing barrier reads data that is not there yet in at least one of the two orders. */
#include <fenv.h>
#include <math.h>
#include <string.h>

typedef void Kernel(Machine *);
enum State { RUNS, AT_EXCHANGE, AT_BARRIER, DONE, STATES };
enum { MOST_THREADS = 1024, WARP = 32 };
/* The odd size keeps the tops of the stacks in different lines of the cache. */
enum { STACK_BYTES = (1 << 16) + 3 * 64 };

static struct Fiber {
    void *stack_pointer;
    u32 state, mask, value, lanes, tid[3];
} fibers[MOST_THREADS], *current;
static u8 stacks[MOST_THREADS][STACK_BYTES] __attribute__((aligned(64)));
static void *scheduler, *on_failure[5];
static int failure;
static Machine m;
static Kernel *kernel;

/* Changes stacks. It is far quicker than swapcontext, which makes a system call. */
enum { SAVED_REGISTERS = 6 };
void swap(void **save, void *load);
__asm__(".text\nswap:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "pop %rax; jmp *%rax");

static void wait_as(enum State state) {
    current->state = state;
    swap(&current->stack_pointer, scheduler);
}

static void barrier(void) { wait_as(AT_BARRIER); }

static void exchange(u32 mask, u32 value) {
    current->mask = mask;
    current->value = value;
    wait_as(AT_EXCHANGE);
}

static void start_fiber(void) {
    kernel(&m);
    wait_as(DONE);
}

static void fail(int code) {
    failure = code;
    __builtin_longjmp(on_failure, 1);
}

static f64 rounded(int mode, int operation, int is_single, f64 a, f64 b, f64 c) {
    volatile f64 x = a, y = b, z = c, out; /* so that the arithmetic stays between the two modes */
    fesetround(mode == 'z' ? FE_TOWARDZERO : mode == 'm' ? FE_DOWNWARD : FE_UPWARD);
    switch (operation) {
    case '+': out = x + y; break;
    case '-': out = x - y; break;
    case '*': out = x * y; break;
    case '/': out = x / y; break;
    case 'r': out = sqrt(x); break;
    case 'f': out = is_single ? fmaf(x, y, z) : fma(x, y, z); break;
    default: out = x;
    }
    if (is_single) {
        volatile f32 narrow = out;
        out = narrow;
    }
    fesetround(FE_TONEAREST);
    return out;
}

static u64 in_order(u64 k, u64 count, int backwards) { return backwards ? count - 1 - k : k; }

/* Until each of its threads has ended or is at the barrier. Returns how many are at it. */
static int run_warp(int first, int count, int backwards) {
    struct Fiber *warp = fibers + first;
    m.warpid = first / WARP;
    for (;;) {
        u32 lanes_in[STATES] = {0};
        for (int k = 0; k < count; ++k) {
            m.laneid = in_order(k, count, backwards);
            current = warp + m.laneid;
            if (current->state == RUNS) {
                memcpy(m.tid, current->tid, sizeof m.tid);
                m.lanes = current->lanes;
                swap(&scheduler, current->stack_pointer);
            }
            lanes_in[current->state] |= 1u << m.laneid;
        }
        if (!lanes_in[AT_EXCHANGE]) return __builtin_popcount(lanes_in[AT_BARRIER]);
        int has_released = 0;
        for (int k = 0; k < count; ++k) {
            if (warp[k].state != AT_EXCHANGE) continue;
            m.given[k] = warp[k].value;
            if (warp[k].mask & lanes_in[AT_BARRIER]) continue;
            /* The empty mask stands for `activemask`, which waits for nobody. */
            warp[k].lanes = lanes_in[AT_EXCHANGE] & (warp[k].mask ? warp[k].mask : ~0u);
            warp[k].state = RUNS;
            has_released = 1;
        }
        if (!has_released) fail(DEADLOCK);
    }
}

/* The three indices of number k. The first case saves the divisions. */
static void unravel(u32 *index, const u32 *sizes, u64 k) {
    if (k < sizes[0]) {
        index[0] = k;
        index[1] = index[2] = 0;
    } else {
        index[0] = k % sizes[0];
        index[1] = k / sizes[0] % sizes[1];
        index[2] = k / sizes[0] / sizes[1];
    }
}

static void run_fibers(int threads, int backwards) {
    for (int k = 0; k < threads; ++k) {
        void **return_address = (void **)(stacks[k] + STACK_BYTES) - 2;
        *return_address = start_fiber;
        fibers[k].stack_pointer = return_address - SAVED_REGISTERS;
        fibers[k].state = RUNS;
        unravel(fibers[k].tid, m.ntid, k);
    }
    const int warps = (threads + WARP - 1) / WARP;
    int waiting;
    do {
        waiting = 0;
        for (int w = 0; w < warps; ++w) {
            const int first = WARP * in_order(w, warps, backwards);
            waiting += run_warp(first, threads - first < WARP ? threads - first : WARP, backwards);
        }
        for (int k = 0; k < threads; ++k)
            if (fibers[k].state == AT_BARRIER) fibers[k].state = RUNS;
    } while (waiting);
}

static void run_one_by_one(int threads, int backwards) {
    for (int t = 0; t < threads; ++t) {
        const int k = in_order(t, threads, backwards);
        unravel(m.tid, m.ntid, k);
        m.laneid = k % WARP;
        m.warpid = k / WARP;
        kernel(&m);
    }
}

typedef struct {
    u32 grid[3], block[3], dynamic_bytes, shared_bytes;
} Shape;

/* Returns 0, or the code of an error. */
int launch(Kernel *function, const Shape *shape, int waits, int backwards, u64 *moved) {
    static fenv_t host;
    memcpy(m.nctaid, shape->grid, sizeof m.nctaid);
    memcpy(m.ntid, shape->block, sizeof m.ntid);
    m.dynamic_smem_size = shape->dynamic_bytes;
    m.moved = 0;
    m.barrier = barrier;
    m.exchange = exchange;
    m.fail = fail;
    m.rounded = rounded;
    kernel = function;
    failure = 0;
    feholdexcept(&host); /* or NumPy would warn of the kernel's overflows */
    if (!__builtin_setjmp(on_failure)) {
        const u64 blocks = (u64)m.nctaid[0] * m.nctaid[1] * m.nctaid[2];
        const int threads = m.ntid[0] * m.ntid[1] * m.ntid[2];
        for (u64 b = 0; b < blocks; ++b) {
            unravel(m.ctaid, m.nctaid, in_order(b, blocks, backwards));
            memset(m.shared, 0xff, shape->shared_bytes); /* NaN, for one that reads too early */
            (waits ? run_fibers : run_one_by_one)(threads, backwards);
        }
        *moved = m.moved;
    }
    fesetenv(&host);
    return failure;
}
