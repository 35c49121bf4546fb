// Just enough of CUDA for our kernels. Every thread of every block is a thread of the host, and
// nothing but a barrier orders them.
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define __global__
#define __device__
#define MOST_BLOCKS 64

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;
static Index blockDim, gridDim;

// With one barrier, a quick thread's next wait would seem to order it before a slow one's return.
static pthread_barrier_t barriers[MOST_BLOCKS][2];
static thread_local unsigned waits;
static void __syncthreads() { pthread_barrier_wait(&barriers[blockIdx.x][waits++ % 2]); }

template <class T> static void atomicAdd(T* at, T term) {
    T old, sum;
    __atomic_load(at, &old, __ATOMIC_RELAXED);
    do sum = old + term;
    while (!__atomic_compare_exchange(at, &old, &sum, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

static long long words[1024];
struct Parameter {
    int offset;
    template <class T> operator T() const {
        T value;
        memcpy(&value, (char*)words + offset, sizeof value);
        return value;
    }
};

static void call_kernel();

static void* work(void* number) {
    threadIdx.x = (size_t)number % blockDim.x;
    blockIdx.x = (size_t)number / blockDim.x;
    call_kernel();
    return 0;
}

static long long read_number() {
    long long number = 0;
    fread(&number, sizeof number, 1, stdin);
    return number;
}

// Reads a launch as `queue.py` writes it, and writes its arrays back.
int main() {
    static char* arrays[1024];
    static long long sizes[1024];
    static pthread_t threads[MOST_BLOCKS * 256];
    gridDim.x = read_number();
    blockDim.x = read_number();
    const long long array_count = read_number(), word_count = read_number();
    if (gridDim.x > MOST_BLOCKS) return fputs("too many blocks", stderr), 1;
    for (int i = 0; i < array_count; ++i) {
        sizes[i] = read_number();
        arrays[i] = (char*)malloc(sizes[i]);
        fread(arrays[i], 1, sizes[i], stdin);
    }
    for (int i = 0; i < word_count; ++i) {
        const long long array = read_number();
        words[i] = read_number() + (array < 0 ? 0 : (long long)arrays[array]);
    }
    for (unsigned block = 0; block < gridDim.x; ++block)
        for (pthread_barrier_t& barrier : barriers[block]) pthread_barrier_init(&barrier, 0, blockDim.x);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 1 << 18);
    const size_t count = gridDim.x * blockDim.x;
    for (size_t i = 0; i < count; ++i)
        if (pthread_create(threads + i, &attributes, work, (void*)i)) return perror("no thread"), 1;
    for (size_t i = 0; i < count; ++i) pthread_join(threads[i], 0);
    for (int i = 0; i < array_count; ++i) fwrite(arrays[i], 1, sizes[i], stdout);
}
