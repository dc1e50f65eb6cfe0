/* MVA, vectorised across points: the speed that the JAX kernels aim for. */
#include <stddef.h>

enum { QUEUES = 8, TILE = 64 };

/* demands is [queue][point], and points is a multiple of TILE. */
void mva(size_t points, const double *demands, int jobs, double think, double *throughput) {
    for (size_t first = 0; first < points; first += TILE) {
        double demand[QUEUES][TILE], residence[QUEUES][TILE] = {{0}}, flow[TILE] = {0};
        for (int i = 0; i < QUEUES; i++)
            for (int p = 0; p < TILE; p++) demand[i][p] = demands[i * points + first + p];
        for (int n = 1; n <= jobs; n++)
            for (int p = 0; p < TILE; p++) {
                double cycle = think;
                for (int i = 0; i < QUEUES; i++) {
                    residence[i][p] = demand[i][p] * (1 + flow[p] * residence[i][p]);
                    cycle += residence[i][p];
                }
                flow[p] = n / cycle;
            }
        for (int p = 0; p < TILE; p++) throughput[first + p] = flow[p];
    }
}

enum { STATIONS = 6, CLASSES = 3, LANES = 16, KEPT = 128 };

/* demands is [station][class][point]. Every class has that many jobs, up to 10. */
void multiclass_mva(size_t points, const double *demands, int jobs, double *queues, double *throughput) {
    const int side = jobs + 1, strides[CLASSES] = {1, side, side * side};
    for (size_t first = 0; first < points; first += LANES) {
        /* The latest cells, and a last one that stays empty. */
        double kept[KEPT + 1][STATIONS][LANES] = {{{0}}}, demand[CLASSES][STATIONS][LANES], flow[CLASSES][LANES];
        for (int r = 0; r < CLASSES; r++)
            for (int i = 0; i < STATIONS; i++)
                for (int p = 0; p < LANES; p++) demand[r][i][p] = demands[(i * CLASSES + r) * points + first + p];
        int cell = 1;
        for (; cell < side * side * side; cell++) {
            double queue[STATIONS][LANES] = {{0}};
            for (int r = 0; r < CLASSES; r++) {
                const int count = cell / strides[r] % side, before = count ? (cell - strides[r]) % KEPT : KEPT;
#pragma GCC unroll 1
                for (int p = 0; p < LANES; p++) {
                    double residence[STATIONS], cycle = 0;
                    for (int i = 0; i < STATIONS; i++) cycle += residence[i] = demand[r][i][p] * (1 + kept[before][i][p]);
                    flow[r][p] = count / cycle;
                    for (int i = 0; i < STATIONS; i++) queue[i][p] += flow[r][p] * residence[i];
                }
            }
            for (int i = 0; i < STATIONS; i++)
                for (int p = 0; p < LANES; p++) kept[cell % KEPT][i][p] = queue[i][p];
        }
        for (int p = 0; p < LANES; p++) {
            for (int r = 0; r < CLASSES; r++) throughput[r * points + first + p] = flow[r][p];
            for (int i = 0; i < STATIONS; i++) queues[i * points + first + p] = kept[(cell - 1) % KEPT][i][p];
        }
    }
}
