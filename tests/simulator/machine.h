/* What the scheduler and each translated kernel share. The types have the names of PTX's. */
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long s64;
typedef __int128 s128;
typedef _Float16 f16;
typedef float f32;
typedef double f64;

#define BIAS (1ul << 42) /* see memory.py */
#define SHARED_BYTES (1 << 17)

/* CUDA's codes. */
enum { DEADLOCK = 702, FAILED_ASSERT = 710, MISALIGNED = 716, TRAP = 719 };

/* The running thread's view of the device. */
typedef struct {
    u32 tid[3], ntid[3], ctaid[3], nctaid[3], laneid, warpid, dynamic_smem_size;
    u32 lanes;     /* those that took part in this warp's last exchange */
    u32 given[32]; /* what each of them gave */
    u64 moved;     /* bytes of global memory that the threads have asked for, cached or not */
    void (*barrier)(void);
    void (*exchange)(u32 mask, u32 value);
    void (*fail)(int code);
    /* An operation that rounds toward zero ('z'), minus ('m') or plus infinity ('p'). */
    f64 (*rounded)(int mode, int operation, int is_single, f64 a, f64 b, f64 c);
    u8 shared[SHARED_BYTES] __attribute__((aligned(256)));
} Machine;

#define INLINE static inline __attribute__((always_inline))

/* The same bits as another type. */
#define CAST(from, to, x) (((union { from a; to b; }){.a = (x)}).b)

/* A subnormal float32 becomes a zero of its sign. */
#define FTZ(x) ({ \
    u32 b_ = CAST(f32, u32, x); \
    CAST(u32, f32, b_ & 0x7f800000 ? b_ : b_ & 0x80000000); })

/* Clipped to [0, 1], with 0 for NaN. */
#define SAT(x) ({ \
    __auto_type v_ = (x); \
    v_ > 0 ? (v_ < 1 ? v_ : 1) : 0; })

#define ALIGNED(p, n) ({ \
    u8 *p_ = (p); \
    if (__builtin_expect((u64)p_ & (n - 1), 0)) m->fail(MISALIGNED); \
    p_; })

/* prmt: each nibble of the selector picks one of eight bytes, or with its top bit that byte's sign. */
INLINE u32 permute(u32 a, u32 b, u32 selector) {
    u64 bytes = (u64)b << 32 | a;
    u32 out = 0;
    for (int k = 0; k < 4; ++k, selector >>= 4) {
        u8 byte = bytes >> 8 * (selector & 7);
        out |= (u32)(selector & 8 ? (u8)((s8)byte >> 7) : byte) << 8 * k;
    }
    return out;
}

INLINE u64 reversed(u64 a, int bits) {
    u64 out = 0;
    for (int k = 0; k < bits; ++k) out |= (a >> k & 1) << (bits - 1 - k);
    return out;
}

INLINE u64 low_bits(u32 count) { return count > 63 ? ~0ul : (1ul << count) - 1; }

/* A bit for each lane of the mask whose value is not zero. */
INLINE u32 ballot(Machine *m, u32 mask, u32 value) {
    u32 out = 0;
    m->exchange(mask, value);
    for (int k = 0; k < 32; ++k) out |= (m->lanes >> k & 1 && m->given[k]) << k;
    return out;
}
