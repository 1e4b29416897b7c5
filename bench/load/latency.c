// Round trips on one connection, one at a time. The figure is their 99th percentile, in microseconds.
#include <stdlib.h>

#include "load.h"

enum { MAX_SAMPLES = 1 << 22 };

static double samples[MAX_SAMPLES];

static long sample_for(int fd, Message line, double seconds) {
  long count = 0;
  double start = now();
  const double end = start + seconds;
  do {
    send_whole(fd, line);
    receive_whole(fd, line);
    double finish = now();
    samples[count++] = finish - start;
    start = finish;
  } while (start < end && count < MAX_SAMPLES);
  return count;
}

static int ascending(const void* left, const void* right) {
  double difference = *(const double*)left - *(const double*)right;
  return (difference > 0) - (difference < 0);
}

void run_latency(void) {
  static Message line;
  line = make_lines(settings.bytes, 1);
  int fd = dial();
  sample_for(fd, line, settings.warmup);
  double cpu_before = server_cpu_seconds();
  long count = sample_for(fd, line, settings.seconds);
  double cpu = server_cpu_seconds() - cpu_before;
  qsort(samples, count, sizeof *samples, ascending);
  report(samples[count * 99 / 100] * 1e6, cpu / settings.seconds);
}
