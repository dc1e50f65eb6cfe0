/* Single-class MVA, vectorised across points: the speed that the JAX kernel aims for. */
#include <stddef.h>

enum { QUEUES = 8, TILE = 64 };

/* demands is [queue][point], and points is a multiple of TILE. */
void mva(size_t points, int jobs, const double *demands, double think, double *throughput) {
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
