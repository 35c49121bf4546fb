/* What translated PTX runs on: registers, thread indices, barriers and a log of memory accesses. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef unsigned __int128 u128; typedef __int128 s128;
typedef float f32; typedef double f64;

/* PTX reads a register as any type of its width. */
typedef union {
    u8 u8; u16 u16; u32 u32; u64 u64; s8 s8; s16 s16; s32 s32; s64 s64; f32 f32; f64 f64;
} Register;

enum { MOST_THREADS = 1024, STACK_BYTES = 1 << 18, SHARED_BYTES = 48 << 10 };

static u32 tid, ntid, ctaid, nctaid;
static u8 shared[SHARED_BYTES] __attribute__((aligned(16)));

/* If `access_log` is set, each access to global memory adds (site, block, thread, address). */
u64 *access_log, access_room, access_count;

static u64 logged(u64 site, u64 address) {
    if (access_log && access_count < access_room)
        memcpy(access_log + 4 * access_count++, (u64[]){site, ctaid, tid, address}, 32);
    return address;
}

/* Each thread of a block with barriers has its own stack, and runs until it meets one. */
static ucontext_t scheduler, threads[MOST_THREADS];
static char has_finished[MOST_THREADS], *stacks;
static void (*kernel)(void **), **parameters;

static void barrier(void) { swapcontext(&threads[tid], &scheduler); }

static void thread_main(void) {
    kernel(parameters);
    has_finished[tid] = 1;
}

static void run_block_in_turns(void) {
    stacks = stacks ? stacks : malloc((size_t)MOST_THREADS * STACK_BYTES);
    memset(shared, 0xff, sizeof shared);
    for (u32 i = 0; i < ntid; i++) {
        getcontext(&threads[i]);
        threads[i].uc_stack = (stack_t){.ss_sp = stacks + i * STACK_BYTES, .ss_size = STACK_BYTES};
        threads[i].uc_link = &scheduler;
        makecontext(&threads[i], thread_main, 0);
        has_finished[i] = 0;
    }
    while (memchr(has_finished, 0, ntid))
        for (tid = 0; tid < ntid; tid++)
            if (!has_finished[tid]) swapcontext(&scheduler, &threads[tid]);
}

void launch(void (*entry)(void **), int has_barriers, u32 blocks, u32 size, void **arguments) {
    kernel = entry, parameters = arguments, nctaid = blocks, ntid = size;
    for (ctaid = 0; ctaid < nctaid; ctaid++)
        if (has_barriers) run_block_in_turns();
        else for (tid = 0; tid < ntid; tid++) kernel(parameters);
}

/* Instructions without a counterpart in C. */
static f64 saturated(f64 x, f64 low, f64 high) { return x != x ? 0 : fmin(fmax(x, low), high); }

static f32 rounded_down(f64 x) { return (f32)x > x ? nextafterf(x, -INFINITY) : (f32)x; }

static f32 rounded_to_zero(f64 x) { return copysignf(rounded_down(fabs(x)), x); }

static u64 low_bits(u32 count) { return count < 64 ? ((u64)1 << count) - 1 : ~(u64)0; }

static u32 permuted(u32 low, u32 high, u32 selectors) {
    u8 bytes[8], result[4];
    memcpy(bytes, (u32[]){low, high}, 8);
    for (int i = 0; i < 4; i++, selectors >>= 4) {
        u8 byte = bytes[selectors & 7];
        result[i] = selectors & 8 ? (s8)byte >> 7 : byte;
    }
    return *(u32 *)result;
}
